import subprocess
import sys

import dask
import pytest
from hypothesis import HealthCheck, settings

NUMERICAL = ("accuracy", "bodies", "conditions", "engineering", "hidden_data", "paper", "report", "shapes", "sources")
NUMERICAL += (
    "parts",
    "three_dimensions",
    "check",
    "hunt",
    "frequency",
    "powers",
    "histories",
    "impedances",
    "extremes",
    "rings",
    "anisotropy",
    "temperature_dependence",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Once, so that numba's cache is warm. The process that compiles may round unlike those that load its code."""
    code = "from heatbem_kernels.warmup import EXERCISES, compile_kernels; compile_kernels(*EXERCISES)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture(autouse=True)
def small_stores(request):
    """Where only the numbers are tested, gigabytes of blocks need not reach the disk."""
    numerical = request.module.__name__.removeprefix("test_") in NUMERICAL
    with dask.config.set({"heatbem.keep-blocks": False} if numerical else {}):
        yield
