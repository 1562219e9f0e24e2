"""Users' text files: reading them however their editor saved them, and quoting names for them."""

import codecs
from pathlib import Path

from ..errors import InputError

MESH_MEGABYTES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        too_large = path.stat().st_size > megabytes * 10**6
        with path.open("rb") as file:
            content = b"" if too_large else file.read(megabytes * 10**6 + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(content) > megabytes * 10**6:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB for such a file")
    return content


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:16]
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and all(low):
            return encoding
    return None


def decode(content: bytes, path: Path) -> str:
    """Return a file's text, with plain line ends."""
    encoding = marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is marked as {encoding} but is not; save it again as UTF-8") from None
        # A legacy code page. Numbers and keys are ASCII in all of them; a misread name is reported as unknown.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as plain text (CSV or TOML)")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def read_text(path: Path, megabytes: int) -> str:
    return decode(read_bytes(path, megabytes), path)


def as_key(name: str) -> str:
    """Return a name as TOML takes it for a key."""
    return name if name.isascii() and name.replace("-", "_").isidentifier() else as_string(name)


def as_string(text: str) -> str:
    """Return a text as TOML takes it for a value."""
    escaped = (f"\\u{ord(letter):04x}" if letter < " " or letter in '"\\\x7f' else letter for letter in text)
    return f'"{"".join(escaped)}"'
