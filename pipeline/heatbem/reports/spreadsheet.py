"""CSV in which a spreadsheet finds no formula, whether it splits the lines at commas, semicolons or tabs."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# The places where a formula could begin. A spreadsheet that splits at semicolons or tabs sees our quotes in the middle
# of its cells, and ignores them. So for it a cell also begins after such a separator or a line break within a text.
_FORMULA = re.compile(r"""^(?=\s*[=+@-]|[\t\r]) | (?<=[;\t\r\n])(?=[\s"]*[=+@-])""", re.VERBOSE)
_NEEDS_QUOTES = re.compile(r"""[,;"\t\r\n]""")


def csv_of(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Return the header and the rows as CSV. An apostrophe goes before any text that could be taken for a formula."""
    lines = [columns, *([row[name] for name in columns] for row in rows)]
    return "".join(",".join(map(_field, cells)) + "\n" for cells in lines)


def _field(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = _FORMULA.sub("'", cell)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
