"""How a number is shown: with its unit if the problem has `units`, and with the digits that its error bar allows."""

import math
from typing import Any, NamedTuple

_MOST_DIGITS = 7


class Units(NamedTuple):
    degrees: str | None  # None if outputs have no units
    dim: int
    is_ring: bool = False

    @staticmethod
    def of(root: dict[str, Any]) -> "Units":
        geometry = root["problem"]["geometry"]
        return Units(root.get("degrees"), geometry["dimension"], "revolve" in geometry)

    def unit(self, quantity: str) -> str:
        """Return the unit of a quantity, which has the name of a report's row or of a problem's key; or nothing."""
        per_length = "/m" * (self.dim == 2 and not self.is_ring)
        by_ending = {
            ("temperature", "initial", "ambient"): self.degrees,
            ("time",): "s",
            ("heat_flux",): "W/m²",
            ("x", "y", "z", "extent", "length"): "m",
            ("heat_flow", "power"): f"W{per_length}",
            ("heat", "heat_in"): f"J{per_length}",
            ("impedance",): "K·m/W" if per_length else "K/W",
            ("conductivity",): "W/(m·K)",
            ("capacity",): "J/(m³·K)",
            ("convection", "conductance"): "W/(m²·K)",
            ("heat_source",): "W/m³",
            ("normal_derivative",): "K/m",
        }
        fitting = (unit for ends, unit in by_ending.items() if any(f"_{quantity}".endswith(f"_{end}") for end in ends))
        return (self.degrees and next(fitting, "")) or ""

    def label(self, quantity: str, text: str | None = None) -> str:
        """Return the heading of a column or an axis."""
        text = text or ("radius x" if quantity == "x" and self.is_ring else quantity)
        return text + (f" [{unit}]" if (unit := self.unit(quantity)) else "")

    def after(self, number: str, quantity: str) -> str:
        return f"{number} {self.unit(quantity)}".rstrip()


def with_bar(value: float, error: float) -> str:
    """Return `value ± error`. The error has two digits and is rounded up, and the value ends where it does."""
    if not 0 < error < math.inf:
        return f"{value + 0.0:.6g}" + " ± 0" * bool(error == 0)
    place = math.floor(math.log10(max(error, abs(value) * 10.0 ** (2 - _MOST_DIGITS)))) - 1
    value, error = round(value, -place) + 0.0, math.ceil(error / 10.0**place * (1 - 1e-9)) * 10.0**place
    if 1e-3 <= max(abs(value), error) < 1e7:
        return f"{value:.{max(-place, 0)}f} ± {error:.{max(-place, 0)}f}"
    power = math.floor(math.log10(max(abs(value), error)))
    return f"({value / 10.0**power:.{power - place}f} ± {error / 10.0**power:.{power - place}f})e{power}"
