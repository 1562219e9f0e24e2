"""The folders and files that outputs go to. They are checked before the work, so that none of it is lost."""

from pathlib import Path

from ..errors import InputError


def output_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None


def output_file(flag: str, name: str | Path) -> Path:
    """Return the file that a flag names, whose folder then exists."""
    if (out := Path(name)).is_dir():
        raise InputError(f"{flag} needs the name of a file, and {out} is a folder")
    output_folder(out.parent)
    return out


def picture_file(flag: str, name: str | Path, *others: str) -> Path:
    """Return the same of a picture, which may also have one of the `others` as its suffix."""
    if Path(name).suffix.lower() not in (suffixes := (*others, ".png", ".svg")) + (".pdf",):
        raise InputError(f"{flag} must end in {', '.join(suffixes)} or .pdf, not {Path(name).name!r}")
    return output_file(flag, name)
