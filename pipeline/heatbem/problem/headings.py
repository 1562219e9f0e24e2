"""What the heading of a column says: its quantity, and its unit."""

import re
from typing import NamedTuple

_TIME_NAMES = ("t", "time", "zeit", "temps", "seconds")
_TIME_STEMS = (*_TIME_NAMES, "tiempo", "tempo", "elapsed", "timestamp", "minutes", "hours", "days", "years")
_SI_UNITS = {"", "s", "sec", "seconds", "m", "w/m2", "w/m^2", "w/m²", "wm-2", "wm^-2", "k/m", "-", "1"}
_OTHER_UNIT = re.compile(
    r"""(?<![^\W_])(
        (?:[kmµμ]W|btu|k?cal|W(?=\s?/\s?(?:[cm]m|in|ft)))(?:\s?[/_·*]?\s?\(?(?:[cm]?m|in|ft|hr?|s)\^?-?[2²]?\)?(?![a-z]))*
        | (?:K|°?C)/(?:[cmk]m|in|ft)
        | (?<=^[xyz][/_])in$ | (?<=\s/\s)in$ | (?<=[^\W_][\s/_\[(])a(?=[\])]?$)
        | [mµμun]s | msecs? | milliseconds? | mins? | minute[ns]? | h | hrs? | hours? | std | stunden | d | days? | tage
        | weeks? | months? | yrs? | years? | jahre
        | [mckµμun]m | (?:milli|centi|kilo)met(?:er|re)s? | inch(?:es)? | ft | feet
    )(?![^\W_])""",
    re.VERBOSE | re.IGNORECASE,
)


def _is_si(unit: str) -> bool:
    return re.sub(r"[ *·]", "", unit.lower()) in _SI_UNITS


def is_unit(text: str) -> bool:
    """Whether a cell could be in a row of units."""
    return bool(re.fullmatch(r"[\[(].*[\])]|°?[CK]|W", text) or _is_si(text) or _OTHER_UNIT.fullmatch(text))


class Heading(NamedTuple):
    text: str
    name: str  # in lower case, without its unit, and "t" for any name of time
    stem: str  # the same of its first word

    @staticmethod
    def of(text: str) -> "Heading":
        name = re.sub(r"\s*([\[(/].*|_(s|m))$", "", text.lower().lstrip("# "))
        stem = re.split(r"[\s_]", name)[0]
        return Heading(text, "t" if name in _TIME_NAMES else name, "t" if stem in _TIME_STEMS else stem)

    @staticmethod
    def joined(name: str, unit: str) -> str:
        """A heading and the cell below it, in a row of units."""
        return f"{name} [{unit.strip('[]()')}]" if unit[:1] in "[(" else f"{name} / {unit}"

    @property
    def is_value(self) -> bool:
        return bool(re.search(r"flux|derivative", self.name)) or self.name in ("q", "value")

    @property
    def bracketed(self) -> str | None:
        """A unit in brackets that is not SI."""
        unit = re.search(r"[\[(](.*)[\])]", self.text)
        return unit[1] if unit and not _is_si(unit[1]) else None

    @property
    def foreign_units(self) -> list[str]:
        """The units that it names, in any way, and that are not SI."""
        return [unit.strip() for unit in _OTHER_UNIT.findall(self.text)]
