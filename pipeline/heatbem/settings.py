"""The package's version, its shipped files, and its defaults in Dask's configuration."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

import dask.config
import yaml
from dask.utils import parse_bytes, parse_timedelta

import heatbem_kernels

from .errors import InputError

VERSION = "0.3.0"


def shipped(name: str) -> Path:
    """Return a file that lies inside the package in a wheel, and at the top of a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).exists() else package.parents[1] / name


def setting(name: str) -> Any:
    return dask.config.get(f"heatbem.{name}")


def _refusal(name: str, wanted: str) -> InputError:
    return InputError(f"the Dask setting heatbem.{name} must be {wanted}, not {setting(name)!r}")


def switch(name: str) -> bool:
    value = setting(name)
    if not isinstance(value, str):
        return bool(value)
    if value.strip().lower() not in ("true", "yes", "y", "on", "false", "no", "n", "off", ""):
        raise _refusal(name, "true or false")
    return value.strip().lower() in ("true", "yes", "y", "on")


def amount(name: str, whole: float) -> float | None:
    """Return a setting in bytes. A percentage is of the `whole`."""
    if not (value := setting(name)):
        return None
    text = str(value).strip()
    with contextlib.suppress(ValueError, OverflowError):
        if (count := whole * float(text[:-1]) / 100 if text.endswith("%") else parse_bytes(text)) > 0:
            return count
    raise _refusal(name, "a size such as 16GB or 50%")


def seconds(name: str) -> float:
    with contextlib.suppress(ValueError, KeyError, TypeError, IndexError):
        return float(parse_timedelta(setting(name)))
    raise _refusal(name, "a duration such as 60s or 2h")


@functools.cache
def code_identity() -> str:
    """Return the version and a digest of the sources: processes that share a run must agree on both."""
    digest = hashlib.sha256()
    for package in (Path(__file__).parent, Path(heatbem_kernels.__file__).parent):
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{VERSION}+{digest.hexdigest()[:8]}"


@functools.cache
def _defaults() -> dict[str, Any]:
    return dict(yaml.safe_load(shipped("dask_config.yaml").read_text(encoding="utf-8")))


def cluster_defaults() -> dict[str, Any]:
    """Return the settings under `distributed` for a cluster that heatbem starts. No other cluster gets them."""
    return dict(_defaults()["distributed"])


dask.config.update_defaults({"heatbem": _defaults()["heatbem"]})
