"""A thermal model as a SPICE subcircuit, in which currents are watts and voltages are rises."""

import itertools
import math
import re

from ..settings import VERSION
from .thermal_model import ThermalModel

_RESERVED = ("ambient", "gnd", "ground", "time", "temper", "hertz", "params", "pi")


def _word(text: str, taken: list[str]) -> str:
    """Return a name that every SPICE reads as one word. It begins with a letter, and is not `taken` in any case."""
    word = re.sub(r"\W", "_", text, flags=re.ASCII)[:60]
    word = word if word[:1].isalpha() else f"x{word}"
    others = (f"{word}_{count}" for count in itertools.count(2))
    return next(own for own in itertools.chain([word], others) if own.lower() not in map(str.lower, taken))


def netlist_of(model: ThermalModel, name: str) -> str:
    """Return the subcircuit. Its inner nodes are numbers, so no pin's name can meet them.

    From each pin to `ambient` runs a chain: a source of zero volts that measures the power, the pin's own Foster
    network, and for each term of another source a voltage that follows a copy of that source's power through one decay.
    """
    pins, nodes, name = list[str](), itertools.count(1), _word(name, [])
    for text in model.sources:
        pins.append(_word(text, [*_RESERVED, *pins]))
    until = "on" if model._times[-1] == math.inf else f"to {model.end_time:g} and no further, since it does not settle"
    lines = [
        f"* Thermal model by heatbem {VERSION}.",
        f"* It holds to {model.accuracy:.2%} of each source's own impedance, from t = {model.earliest:g} {until}.",
        "* A current into a pin is that source's power. The pin's voltage over `ambient` is its rise.",
        *(f"* The pin {pin} is the source {source[:200]!a}." for pin, source in zip(pins, model.sources, strict=True)),
        f".subckt {name} {' '.join(pins)} ambient",
    ]
    for target, pin in enumerate(pins):
        lines.append(f"Vpower{target} {pin} {(node := next(nodes))} 0")
        for source in range(len(pins)):
            for term, (resistance, time_constant) in enumerate(zip(*model._network(target, source), strict=True)):
                label, ends = f"{target}_{source}_{term}", f"{node} {(node := next(nodes))}"
                if source == target:
                    lines += [f"R{label} {ends} {resistance:.9e}", f"C{label} {ends} {time_constant / resistance:.9e}"]
                    continue
                lines += [
                    f"F{label} ambient {(copy := next(nodes))} Vpower{source} 1",
                    f"R{label} {copy} ambient 1",
                    f"C{label} {copy} ambient {time_constant:.9e}",
                    f"E{label} {ends} {copy} ambient {resistance:.9e}",
                ]
        lines.append(f"Vend{target} {node} ambient 0")
    return "\n".join([*lines, f".ends {name}", ""])
