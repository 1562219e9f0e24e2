"""What a run shows while a step is under way."""

import contextlib
import fcntl
import logging
import os
import pty
import re
import struct
import subprocess
import sys
import termios
import time
import types

import dask
import pytest

from heatbem import progress, solve
from heatbem.progress import Event, Progress


def slowed(monkeypatch):
    """Each iteration lasts several ticks, and each tick may log."""
    note = Progress.note
    monkeypatch.setattr(
        Progress, "note", lambda self, event: (note(self, event), time.sleep(0.05 * bool(event.iteration)))
    )
    for name, value in (("_TICK", 0.005), ("_QUICK", 0), ("_LINE_EVERY", 0.01)):
        monkeypatch.setattr(progress, name, value)


@pytest.mark.parametrize("shown", [True, "off"])
def test_a_log_gets_plain_lines(monkeypatch, caplog, shown):
    slowed(monkeypatch)
    with caplog.at_level(logging.INFO, "heatbem"), dask.config.set({"heatbem.progress": shown}):
        solve("flux-square", max_steps=1)
    line = r"step 0, 48 unknowns: 1\d of \d\d tasks done; solving, iteration 2, residual \d\.\de-\d\d; \d+ s"
    assert bool(re.search(line, caplog.text)) == (shown is True)
    assert "\r" not in caplog.text


def test_a_terminal_gets_a_bar_that_gives_way_to_the_log():
    script = (
        "import logging, time; from heatbem.progress import *\n"
        "with Progress('step 3', 4) as p:\n"
        "    p.note(Event(began='solving', finished=True, iteration=7, residual=1e-3)); time.sleep(2)\n"
        "    logging.getLogger('heatbem').warning('a line')"
    )
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    subprocess.run([sys.executable, "-c", script], stderr=theirs, check=True)
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while piece := terminal.read(4096):
            shown += piece
    assert re.search(r"\r\|\S+ +\| step 3: 1 of 4 tasks done; solving, iteration 7, residual 1.0e-03", shown.decode())
    assert re.search(r"\r +\ra line", shown.decode())


def test_a_notebook_gets_a_bar(monkeypatch, capsys):
    slowed(monkeypatch)
    shell = types.SimpleNamespace(kernel=object(), config={})
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with Progress("step 3", 4) as shown:
        shown.note(Event(began="assembling", finished=True))
        time.sleep(0.5)
    assert "step 3: 1 of 4 tasks done; assembling" in capsys.readouterr().err
