"""The example problems that ship with the package."""

import json
import re
from pathlib import Path

from .errors import InputError, unknown
from .settings import shipped


def examples() -> dict[str, str]:
    """Return each example's name, and the first line of its file."""
    files = sorted(shipped("data").glob("*.toml"))
    return {file.stem: file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for file in files}


def example_path(name: str) -> Path:
    if name.lower() not in examples():
        raise InputError(f"no such file, and {unknown('example', name, examples())}")
    return shipped("data") / f"{name.lower()}.toml"


def example_text(name: str) -> str:
    """Return an example as a starting point. The files that it names are given in full, so it runs from any folder."""
    path = example_path(name)
    return re.sub(
        r'\b(mesh|table) = "([^"]+)"',
        lambda match: f"{match[1]} = {json.dumps(str(path.parent / match[2]), ensure_ascii=False)}",
        path.read_text(encoding="utf-8"),
    )
