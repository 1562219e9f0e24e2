"""What the manual shows is what the code does."""

import tomllib
from functools import cache
from pathlib import Path

from dask.core import get_dependencies

import heatbem

ROOT = Path(__file__).parents[1]
STORING = (
    "refine",
    "project_flux",
    "assemble_block",
    "right_hand_side",
    "solve",
    "estimate",
    "collect_indicators",
    "mark",
    "project_loads",
    "solve_frequency",
    "collect_solution",
)


def flowchart(graph):
    """Return the tasks of a graph in Mermaid's notation, without the edges that follow from others."""
    tasks = dict(graph.dask)
    labels = {key: " ".join(map(str, [key[0].split("-")[0], *key[2:]])) for key in tasks if isinstance(key, tuple)}
    needs = {labels[key]: {labels[own] for own in get_dependencies(tasks, key) if own in labels} for key in labels}

    @cache
    def earlier(label):
        return frozenset().union(*(needs[label] | earlier(own) for own in needs[label]))

    def node(label):
        return label.replace(" ", "_") + (f"[{label}]" if label.split()[0] in STORING else f"([{label}])")

    lines = [
        f"  {node(own)} --> {node(label)}"
        for label in sorted(needs, key=lambda label: (len(earlier(label)), label))
        for own in sorted(needs[label].difference(*map(earlier, needs[label])))
    ]
    return "\n".join(["flowchart TD", *lines])


def test_the_architecture_page_shows_the_real_graph(tmp_path):
    heatbem.solve("steel-plate", tmp_path, max_steps=2, accuracy=0.1)
    picture = flowchart(heatbem.step_graph("steel-plate", tmp_path, step=2))
    assert f"```mermaid\n{picture}\n```" in (ROOT / "docs/architecture.md").read_text(), picture


def test_the_frequency_page_shows_the_real_graph(tmp_path):
    problem = heatbem.Problem.from_file("nafems-t4").with_options(solver="frequency")
    picture = flowchart(heatbem.step_graph(problem, tmp_path))
    assert f"```mermaid\n{picture}\n```" in (ROOT / "docs/frequency.md").read_text(), picture


def test_the_package_and_its_metadata_have_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == heatbem.__version__
