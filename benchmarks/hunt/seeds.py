"""The problem that each seed stands for."""

import re

import numpy as np

from exact import combined

from . import cad, engineering, invariances, materials, sources
from .closed_forms import closed_form
from .drawing import drawn
from .elements import Elements
from .shapes import SHAPES, sample_points
from .trial import Trial, goal_for

_PRISMS = ("rectangle", "angle", "thin plate", "disc", "plate with holes", "layers", "block on base", "insert")
_EXPORTED = ("plate with holes", "plate with holes", "disc with holes", "tube")
_ROUND = ("coated", "coated", "insert", "disc", "tube", "disc with holes", "plate with holes", "buried")
_FIRST_DEEP_SEED = 4000
_VICINITY = 0.02  # around a place where fixed temperatures meet, no accuracy is promised


def by_elements(random, kind, is_plain=False):
    return _solved(random, drawn(random, str(kind), is_plain))


def _engineered(random):
    while not engineering.is_linear(draft := drawn(random, str(random.choice(list(SHAPES))))):
        pass
    engineering.add_history(random, draft)
    return engineering.with_powers(_solved(random, draft))


def _with_materials(random, dim):
    draft = materials.drawn_with_materials(random, list(SHAPES) if dim == 2 else _PRISMS, dim == 3)
    trial = materials.stated(_solved(random, draft), draft)
    return trial if dim == 2 else invariances.extruded(trial, random)


def _from_a_file(random, dim, seed, folder):
    """Every third has a curved shape and an exact solution, and every sixth has the features of `materials`."""
    if seed % 3 == 0:
        return (cad.curved_outline if dim == 2 else cad.curved_solid)(random, folder)
    if seed % 6 == 1:
        trial = _with_materials(random, dim)
    else:
        trial = by_elements(random, random.choice(list(SHAPES) if dim == 2 else (*_PRISMS, "tube", "coated")), dim == 3)
        trial = trial if dim == 2 else invariances.extruded(trial, random)
    return (cad.as_drawing if dim == 2 else cad.as_solids)(trial, random, folder)


def _deep_within(random):
    """Return a trial with circles, and a goal at its two samples that are farthest from those.

    Any sample near a circle would ask for so many facets that their error from afar could not show.
    """
    circles = []
    while not circles:
        is_plain = random.random() < 0.6
        draft = (
            drawn(random, str(random.choice(_ROUND))) if is_plain else materials.drawn_with_materials(random, _ROUND)
        )
        circles = [edge.circle for edge in draft.edges if edge.circle]
    trial = materials.stated(_solved(random, draft), draft)
    gaps = [abs(np.linalg.norm(trial.samples[:, 1:] - own["centre"], axis=1) / own["radius"] - 1) for own in circles]
    return trial, goal_for(trial, random)[0], np.argsort(np.min(gaps, axis=0), kind="stable")[-2:]


def _solved(random, draft):
    """Solve a problem twice by finite elements. Three times their difference is the slack."""
    depth = min(np.sqrt(draft.end or 1), 0.1)
    points, bodies = sample_points(random, draft.keys["body"], [place for place, _ in draft.spots], depth)
    corners = np.concatenate([np.zeros((1, 2)) + 9, *(edge.ends for edge in draft.edges if edge.ends is not None)])
    if draft.has_meetings or len(draft.keys["body"]) > 1:  # a corner that bodies share is in neither alone
        kept = np.linalg.norm(points[:, None] - corners, axis=2).min(axis=1) > (_VICINITY if draft.has_meetings else 0)
        points, bodies = points[kept], np.array(bodies)[kept]
    marks = np.array([0, *draft.switches, draft.end])
    times = np.union1d(marks[:-1] + np.diff(marks) * random.uniform(0.1, 0.9), marks[-1:]) if draft.end else [0.0]
    solvers = [Elements(draft, fine, times) for fine in (False, True)]
    coarse, fine = (solver.temperatures(points, bodies).ravel() for solver in solvers)
    (rough, numbers), found = (solver.report() for solver in solvers), np.isfinite(coarse + fine)
    report = {key: (value, 3 * abs(value - rough[key])) for key, value in numbers.items()}
    return Trial(
        draft.features,
        draft.keys,
        combined(times, points)[found],
        fine[found],
        3 * abs(fine - coarse)[found],
        report,
    )


def trial_of(dim, seed, folder):
    """Return a trial, its accuracy and the samples at which that is asked. Its files go into the `folder`."""
    random = np.random.default_rng([dim, seed])
    family = seed % 10
    if seed >= _FIRST_DEEP_SEED and dim == 2:
        return _deep_within(random)
    if seed >= cad.FIRST_SEED:
        trial = _from_a_file(random, dim, seed, folder)
    elif seed >= materials.FIRST_SEED:
        trial = _with_materials(random, dim)
    elif seed >= engineering.FIRST_SEED:
        trial = _engineered(random)
    elif family == 9:
        trial = closed_form(random, dim)
    elif family in (2, 5) or dim == 3 and family == 7:
        trial = sources.in_the_plane(random) if dim == 2 else sources.in_space(random)
    elif dim == 2:
        trial = by_elements(random, random.choice(list(SHAPES)))
        trial = invariances.moved(trial, random) if family in (1, 6) else trial
    elif family in (1, 6):
        # A file's facets have other normals than the circle of the finite elements, so no datum may depend on those.
        while re.search(r"\bn[xy]\b", str((draft := drawn(random, str(random.choice(_EXPORTED)), True)).keys)):
            pass
        trial = invariances.exported(_solved(random, draft), random, folder)
    else:
        trial = invariances.extruded(by_elements(random, random.choice(_PRISMS), True), random)
    return trial, *goal_for(trial, random)
