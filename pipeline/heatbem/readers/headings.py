"""What the heading of a column says: the name of its quantity, and its unit."""

import re
from typing import NamedTuple

_TIME_NAMES = ("t", "time", "zeit", "temps", "seconds")
_TIME_STEMS = (*_TIME_NAMES, "tiempo", "tempo", "elapsed", "timestamp", "minutes", "hours", "days", "years")
_TIME_WORDS = re.compile(
    r"(run|sim|life)?times?|\w*zeit|temps|tiempo|tempo|tijd|tid|czas|elapsed|timestamp|duration|dauer|clock"
    r"|secs?|seconds?|sek|sekunden?|minute[ns]?|hours?|stunden?|days?|years?"
)
_TEMPERATURE = re.compile(r"T(?:[\W_].*|s|w|wall|surf\w*|amb\w*|inf)?|(?i:.*(?<![a-z])temp(?:erat\w*)?(?![a-z]).*)")
_UNIT = (
    re.compile(r"(?<!/ )\[(?P<bracketed>.*)\]"),
    re.compile(r"\((?P<bracketed>.*)\)|(?:/|\sin\s)(?P<loose>.*)", re.IGNORECASE),
    re.compile(r"[\s_](?P<loose>(?:deg\w*[\s_]|W[\w\s]*[\s_])?[^\s_]+)$", re.IGNORECASE),
)
"""Where a heading may name its unit, the likeliest first: `h [W/m2K]`; `h (W/m2K)` or `h in W/m2K`; `h_W_m2K`."""


def names_a_temperature(name: str) -> bool:
    """Tell whether a name reads as a temperature, as `T`, `T_surface` and `wall temp` do, but not `t`."""
    return bool(_TEMPERATURE.fullmatch(name))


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
        """Join a heading and the cell below it, in a row of units."""
        return f"{name} [{unit[1:-1]}]" if unit[:1] in "[(" else f"{name} / {unit}"

    @property
    def words(self) -> list[str]:
        """The words before its unit, in lower case."""
        return re.findall(r"[^\W_]+", re.split(r"[\[(/]|\sin\s", self.text.lower())[0])

    @property
    def has_word_of_time(self) -> bool:
        """Whether it names a time in more than the letter t, which may also stand for a temperature."""
        return any(map(_TIME_WORDS.fullmatch, self.words))

    @property
    def is_flux(self) -> bool:
        return bool(re.search(r"flux|derivative", self.name))

    @property
    def is_value(self) -> bool:
        return self.is_flux or self.name in ("q", "value")

    @property
    def unit(self) -> str:
        """The text in the place of its unit, which need not be one. A heading of one word may be its own unit."""
        match = self._unit_match
        return match[match.lastgroup or 0].strip() if match else self.text

    @property
    def is_bracketed(self) -> bool:
        """Whether the unit stands in brackets, and so is surely meant as one."""
        return bool((match := self._unit_match) and match.lastgroup == "bracketed")

    @property
    def _unit_match(self) -> re.Match[str] | None:
        return next(filter(None, (pattern.search(self.text) for pattern in _UNIT)), None)
