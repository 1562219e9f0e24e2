"""Taking hold of a store: creating it for a problem, or making sure that it is that problem's.

This is the one place that chooses a solver. The driver and the results take whichever they are given.
"""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from .engine.faceting import first_sides
from .engine.solver import Solver
from .engine.steps import too_large_to_start
from .errors import Damaged, InputError
from .frequency.choosing import drawback, is_too_rich, obstacle, too_large
from .frequency.frequency_solver import FrequencySolver
from .frequency.scheme import FrequencyModel
from .frequency.step_data import FrequencyJob
from .model import cautions, plausibility, record
from .model.goals import aimed_at, goals_of, with_points_inside
from .problem.definition import Problem
from .problem.options import STOP_KEYS, Method, Stop
from .readers.values import about, section, whole
from .settings import VERSION, amount, seconds, setting, switch
from .spacetime.first_mesh import first_mesh, first_sizes
from .spacetime.scheme import SpaceTimeModel
from .spacetime.space_time_solver import SpaceTimeSolver
from .spacetime.step_data import SpaceTimeJob
from .store import layout
from .store.lock import hold
from .store.zarrstore import Store, Variables
from .tasks.process import compile_here

log = logging.getLogger("heatbem")


SolverModel = SpaceTimeModel | FrequencyModel
_MODELS: dict[str, type[SolverModel]] = {"space-time": SpaceTimeModel, "frequency": FrequencyModel}


def checked_model(problem: Problem) -> SolverModel:
    problem = _by_default(problem, solver="frequency") if _need_for_frequencies(problem) else problem
    model = _MODELS[problem._method.solver](problem._physics, problem._method)
    with about(problem._name):
        plausibility.check(model)
        if isinstance(model, SpaceTimeModel):
            if need := _need_for_frequencies(problem):
                raise InputError(f'{need} needs solver = "frequency"; leave `solver` out')
            first_sizes(model)
        elif reason := obstacle(model):
            if need := _need_for_frequencies(problem):
                raise InputError(
                    f"{need} needs a linear problem whose coefficients do not change in time, but {reason}"
                    + "; start from a number, and run until the start is forgotten" * bool(model.physics.past)
                )
            raise InputError(f'solver = "frequency" cannot take this problem: {reason}. Leave `solver` out')
    return model


def _need_for_frequencies(problem: Problem) -> str | None:
    """Return what only the frequency solver can do for the problem, if anything."""
    physics = problem._physics
    return "an impedance" if physics.impedances else physics.past and f'initial = "{physics.past}"'


def as_begun(problem: Problem, root: dict[str, Any]) -> Problem:
    """Return the problem with the store's choice of what it does not name, since a default may have changed."""
    method = Method(**root["method"])
    keys = ["refinement", "simplify", "second_kind", "solver"]
    keys += ["p_x"] * (method.solver == "frequency" or method.simplify)
    return _by_default(problem, **{key: getattr(method, key) for key in keys})


def _by_default(problem: Problem, **options: Any) -> Problem:
    return problem.with_options(**{key: options[key] for key in options if key not in problem._method_entries})


def require_same(store: Store, root: dict[str, Any], given: dict[str, Any]) -> None:
    found = record.differences(root["problem"], given["problem"]) + record.differences(
        asdict(Method(**root["method"])), given["method"], "method"
    )
    if found:
        raise InputError(f"{store.url} holds another problem; it differs in {'; '.join(found)}. Choose another store")


@contextmanager
def started(problem: Problem, store: Store, h_h2_dofs: int | None = None) -> Iterator[tuple[Solver, Stop]]:
    """Hold a store of this problem, new or not."""
    _check_settings()
    is_new = layout.is_unused(store)
    model = _chosen_model(problem) if is_new else checked_model(as_begun(problem, layout.read_root(store)))
    (attributes, arrays), stop = _record(model), with_points_inside(problem._stop, model)
    if not is_new:
        require_same(store, layout.read_root(store), attributes)
    with hold(store) as store:
        if layout.is_unused(store):
            root = {
                "software": "heatbem",
                "format_version": layout.FORMAT,
                "package_version": VERSION,
                **attributes,
            }
            root |= {
                "id": uuid.uuid4().hex,
                "baseline": model.baseline,
                "parts": _parts_asked(),
                "h_h2_dofs": h_h2_dofs,
            }
        else:
            root = layout.read_root(store)
            require_same(store, root, attributes)
            _announce(store)
        if store.damage("problem"):
            store.write("problem", arrays, {})
        if root["format_version"] > 2:  # names label results, and may change
            root |= {key: attributes[key] for key in ("boundary_names", "body_names", "degrees")}
        if problem._parameters:
            root["parameters"] = problem._parameters
        root["files"] = record.file_checksums(problem._files)
        yield _ready(store, root, model, stop)


@contextmanager
def resumed(solver: Solver, limits: dict[str, Any]) -> Iterator[tuple[Solver, Stop]]:
    """Hold a store, to go on with the problem that it records. `limits` are further keys of [stop]."""
    _check_settings()
    assert isinstance(model := solver.job.model, SolverModel)
    plausibility.check(model)
    further = with_points_inside(Stop.read(section(limits, STOP_KEYS), model.physics), model)
    with hold(solver.job.store) as store:
        root = layout.read_root(store)
        for name in record.changed_files(root["files"]):
            log.warning("%s has changed since the run began; going on with the problem as the store records it", name)
        _announce(store)
        kept = dict(root["stop"])
        if further.limits():  # the limits that were reached give way; the others still hold
            reached = ("tolerance", "accuracy") if root.get("stopped") == "tolerance" else (root.get("stopped"),)
            kept = {name: value for name, value in kept.items() if name not in reached}
        goal = goals_of(root)[-1]
        if further.points is None:
            kept["points"] = goal.read_points(store.read)
        kept["watch"] = goal.watch(model.physics) or None
        if goal.earliest:
            if further.accuracy or further.points is not None:
                raise InputError(f"{store.url} holds impedances; `heatbem impedance` asks for other ones")
            kept |= {"share": goal.share, "earliest": goal.earliest}
        yield _ready(store, root, model, Stop(**kept | further.given()))


def stored_solver(store: Store, root: dict[str, Any], problem: Problem | None) -> Solver:
    """Return the solver of a store's problem, with the callables of `problem` if that is given."""
    try:
        physics = problem._physics if problem else record.restore(root, store.read("problem"))
    except Damaged as error:
        raise Damaged(f"{error}; `heatbem run` with the problem file and this store writes it again") from None
    method = Method(**root["method"])
    model = _MODELS[method.solver](physics, method, recorded_baseline=root["baseline"])
    if problem:
        require_same(store, root, _record(model)[0])
    return _solver(store, root, model)


def continuing_solver(problem: Problem, store: Store) -> Solver:
    """Return the solver with which a run of the problem would go on in this store, without touching the store."""
    root = layout.read_root(store)
    return _solver(store, root, checked_model(as_begun(problem, root)))


def _record(model: SolverModel) -> tuple[dict[str, Any], Variables]:
    """Return the root's attributes that state the problem and the method, and the arrays of the group `problem`."""
    attributes, arrays = record.record(model)
    return attributes | {"method": asdict(model.method)}, arrays


def _parts_asked() -> int | None:
    return setting("parts") and whole("the Dask setting heatbem.parts", setting("parts"))


def _chosen_model(problem: Problem) -> SolverModel:
    """Return the model of a new run, for the solver that the problem names or else for the one that suits it."""
    if "solver" in problem._method_entries:
        return _by_frequency(problem) if problem._method.solver == "frequency" else _within_max_dofs(problem)
    if need := _need_for_frequencies(problem):
        model = _by_frequency(problem.with_options(solver="frequency"))
        log.info("solving by frequency, since %s needs that", need)
        return model
    stop = problem._stop
    if shaping := [key for key in problem._method_entries if key not in ("digits", "simplify")]:
        reason: str | None = f"`{shaping[0]}` is given"
    elif stop.tolerance or not stop.is_for_accuracy:
        reason = "the run's limit is no accuracy in degrees"
    else:
        candidate = problem.with_options(solver="frequency")
        with about(problem._name):
            plausibility.check(model := FrequencyModel(candidate._physics, candidate._method))
        if not (
            reason := obstacle(model) or drawback(model) or too_large(model := _by_frequency(candidate), stop.max_dofs)
        ):
            log.info("solving by frequency, since no coefficient changes in time")
            return model
    log.info("solving in space and time, since %s", reason)
    return _within_max_dofs(problem)


def _by_frequency(problem: Problem) -> FrequencyModel:
    """Return the problem's model for the frequency solver, at the degree that suits its first mesh."""
    model = checked_model(problem)
    assert isinstance(model, FrequencyModel)
    return replace(model, method=_by_default(problem, p_x=2)._method) if is_too_rich(model) else model


def _within_max_dofs(problem: Problem) -> SpaceTimeModel:
    """Return the problem's model, if its first mesh is allowed.

    Parabolic elements have fewer unknowns, and may stand in.
    """
    stop, counts = problem._stop, []
    most = stop.effective(problem._physics, problem._method, layout.FORMAT).max_dofs
    for candidate in (problem, _by_default(problem, refinement="parabolic")):
        model = checked_model(candidate)
        assert isinstance(model, SpaceTimeModel)
        if model.method.simplify and most:
            compile_here("stand-ins")
        first = model.faceted(first_sides(model, stop.is_for_accuracy)) if most else model
        if most is None or first.has_at_most(most, mesh := first_mesh(first, most)):
            if candidate is not problem:
                log.warning("max_dofs is too small for the first anisotropic mesh; refining parabolically")
            return model
        counts.append(first.unknowns(mesh))
    with about(problem._name):
        raise too_large_to_start(min(counts), most or 0)


def _solver(store: Store, root: dict[str, Any], model: SolverModel) -> Solver:
    if isinstance(model, FrequencyModel):
        return FrequencySolver(FrequencyJob(store, model, goals_of(root), root["id"]))
    job = SpaceTimeJob(store, model, goals_of(root), root["id"], parts=root["parts"], h_h2_dofs=root["h_h2_dofs"])
    return SpaceTimeSolver(job)


def _check_settings() -> None:
    """Refuse a bad Dask setting, before the store is touched."""
    switch("keep-blocks")
    seconds("checkpoint-after")
    for name in ("memory-limit", "disk-limit"):
        amount(name, 1.0)


def _announce(store: Store) -> None:
    log.info("resuming the run in %s, which has begun %d step(s)", store.url, len(layout.started_steps(store)))


def _ready(store: Store, root: dict[str, Any], model: SolverModel, stop: Stop) -> tuple[Solver, Stop]:
    for text in cautions.misread(model):
        log.warning("warning: %s", text)
    store.sweep()
    root = root | {"stop": stop.limits()}
    goals = aimed_at(stop, store, root, model.physics)
    if goals != goals_of(root):
        root["goals"] = [goal._asdict() for goal in goals]
    if not store.exists("") or root != store.attributes(""):
        store.set_attributes("", root)
    store.make_groups("steps")
    return _solver(store, root, model), stop
