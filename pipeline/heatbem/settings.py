"""The package's version, its shipped files, and its defaults in Dask's configuration."""

import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import dask.config
import yaml

import heatbem_kernels

VERSION = "0.1.0"


def shipped(name: str) -> Path:
    """A file that lies inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).exists() else package.parents[1] / name


def setting(name: str) -> Any:
    return dask.config.get(f"heatbem.{name}")


@functools.cache
def code_identity() -> str:
    """The version and a digest of the sources: processes that share a run must agree on both."""
    digest = hashlib.sha256()
    for package in (Path(__file__).parent, Path(heatbem_kernels.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:8]}"


def _load_defaults() -> None:
    defaults = yaml.safe_load(shipped("dask_config.yaml").read_text(encoding="utf-8"))
    if "distributed" not in sys.modules:
        # It will lay its own defaults over earlier defaults, but not over values.
        dask.config.update(dask.config.config, {"distributed": defaults.pop("distributed")}, priority="old")
    dask.config.update_defaults(defaults)


_load_defaults()
