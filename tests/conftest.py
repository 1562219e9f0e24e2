import os
import shutil
import subprocess
import sys

import dask
import pytest
from hypothesis import HealthCheck, settings
from selenium import webdriver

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
    "selection",
    "step",
    "dxf",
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


@pytest.fixture(scope="module")
def browser():
    paths = [shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")]
    if not all(paths):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = paths[0]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = "headless enable-unsafe-swiftshader window-size=1200,1000 disable-quic no-first-run disable-sync"
    flags += " disable-background-networking disable-component-update disable-dev-shm-usage"
    for flag in flags.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(paths[1])) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield driver
