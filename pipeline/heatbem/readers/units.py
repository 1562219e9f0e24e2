"""The units in the headings of a CSV file, held against what its columns are to hold. Nothing is converted."""

import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .headings import Heading

_SPELLINGS = {
    "s": "s sec secs second seconds sek sekunden",
    "m": "m",
    "W": "w watt watts",
    "W/m": "w/m wm-1",
    "W/m²": "w/m2 wm-2",
    "W/m³": "w/m3 wm-3",
    "W/m²K": "w/m2k w/m2/k wm-2k-1 w/km2 w/m2c w/m2/c",
    "W/mK": "w/mk w/m/k wm-1k-1 w/km w/mc w/m/c",
    "K/m": "k/m c/m",
    "°C": "c oc celsius",
    "K": "k kelvin",
    "°F": "f fahrenheit",
    "%": "% percent",
    "1": "1 -",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
TEMPERATURE_UNITS = ("°C", "K", "°F")
_NEVER_REFUSED = ("s", "m", "W/m²", "K/m", "1")  # In any column, these get a warning at most.
_OTHER_UNIT = re.compile(
    r"""(?<![^\W_])(
        (?:[kmµμ]W|btu|k?cal|W(?=\s?/\s?(?:[cm]m|in|ft)))(?:\s?[/_·*]?\s?\(?(?:[cm]?m|in|ft|hr?|s)\^?-?[23²³]?K?\)?(?![a-z]))*
        | (?:K|°?C)/(?:[cmk]m|in|ft)
        | (?<=^[xyz][/_])in$ | (?<=\s/\s)in$ | (?<=[^\W_][\s/_\[(])a(?=[\])]?$)
        | [mµμun]s | msecs? | milliseconds? | mins? | minute[ns]? | h | hrs? | hours? | std | stunden | d | days? | tage
        | weeks? | months? | yrs? | years? | jahre
        | [mckµμun]m | (?:milli|centi|kilo)met(?:er|re)s? | inch(?:es)? | ft | feet
    )(?![^\W_])""",
    re.VERBOSE | re.IGNORECASE,
)


class Quantity(NamedTuple):
    """What a column is to hold."""

    name: str  # for messages
    unit: str  # as `known_unit` spells it; "" for a temperature in a problem that names no temperature_unit


TIME, LENGTH = Quantity("the time", "s"), Quantity("a coordinate", "m")


def known_unit(text: str) -> str | None:
    """Return the usual spelling of a unit of heat conduction: W/m²K for `W/(m^2*K)`, or °F for `degF`."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "")).lower().replace("\u2212", "-")
    plain = re.sub(r"^w(_per_|_)(?=m)", "w/", plain.strip())
    return _UNITS.get(re.sub(r"deg(rees?)?|grad|[\s*·⋅._^°()\[\]]|-(?=[kc])", "", plain))


def is_unit(text: str) -> bool:
    """Tell whether a cell could be in a row of units."""
    return bool(re.fullmatch(r"[\[(].*[\])]|", text) or known_unit(text) or _OTHER_UNIT.fullmatch(text))


def check_units(path: Path, columns: list[tuple[Heading, Quantity]], loose_text: list[str]) -> None:
    """Refuse a unit in brackets that does not fit its column, and warn of any other mention of one.

    `loose_text` is the text above the numbers that belongs to no single column.
    """
    foreign: list[str] = []
    for heading, quantity in columns:
        unit = known_unit(heading.unit)
        if not heading.unit or unit == "1" or unit == (quantity.unit or "°C"):
            continue
        is_temperature = quantity.unit in ("", *TEMPERATURE_UNITS)
        is_open = not quantity.unit and unit in TEMPERATURE_UNITS  # The problem may well be in that unit.
        expected = f"{quantity.name} is in {quantity.unit}" if quantity.unit else f"{quantity.name} is a temperature"
        if heading.is_bracketed and not is_open and unit not in _NEVER_REFUSED:
            remedy = "give the values in the problem's units, and take the unit out of the header"
            if quantity not in (TIME, LENGTH) and not is_temperature:
                remedy += ", or name another `column`" if unit in TEMPERATURE_UNITS else ", or give the table a `scale`"
            raise InputError(
                f"{path}: column {heading.text!r} has the unit {heading.unit!r}, but {expected}, and heatbem converts "
                f"no units; {remedy}"
            )
        # A lone letter may be an index, as in q_s, unless it is a temperature's scale or the watt.
        is_meant = heading.is_bracketed or len(heading.unit) > 1 or unit == "W"
        if unit and (is_meant or is_temperature and unit in TEMPERATURE_UNITS):
            but = "the problem names no temperature_unit" if is_open else expected
            warnings.warn(
                f"{path}: column {heading.text!r} names the unit {unit!r}, which is not converted, and {but}: its "
                "numbers are taken to be in the problem's units",
                stacklevel=2,
            )
        else:  # The symbol h of a heat transfer coefficient is no hour.
            foreign += _OTHER_UNIT.findall(heading.text if quantity == TIME else re.sub(r"(?i)^h", "_", heading.text))
    loose = (unit for text in loose_text for unit in _OTHER_UNIT.findall(text))
    for other in dict.fromkeys(map(str.strip, foreign or loose)):
        warnings.warn(
            f"{path} names the unit {other!r}, which is not converted: its numbers are taken to be in the "
            "problem's units",
            stacklevel=2,
        )
