"""The temperature of one finished step, anywhere, in the user's units."""

import logging

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.equation import Temperature
from heatbem_kernels.geometry.locate import contains, settle
from heatbem_kernels.warmup import compile_for, is_compiled

from ..problem.model import Model
from ..store.layout import step_path
from ..store.zarrstore import Store
from .executors import COMPILING
from .job import Job
from .tasks import density

log = logging.getLogger("heatbem")


class TemperatureField:
    def __init__(self, store: Store, model: Model, baseline: float, step: int):
        job, base = Job(store, model), step_path(step)
        self.model, self.baseline = model, baseline
        self.scaled = Temperature(job.equation, job.mesh(base), density(job, base), job.joined(base, "flux", "values"))
        if not is_compiled("probing"):
            log.warning(COMPILING)
        compile_for("probing")

    def __call__(self, times: Array, points: Array) -> Array:
        model, values = self.model, np.full(len(times), np.nan)
        times, points, corners = times / model.time_unit, model.scaled(points), model.surface.corners
        valid = np.flatnonzero((times >= 0) & (times <= model.end_time * (1 + 1e-9)) & (abs(points) < 1e9).all(axis=1))
        if len(valid):
            # Far from the origin, coordinates cannot name a boundary point more exactly than this.
            tolerance = 1e-10 + 4e-16 * abs(model.origin).max() / model.length
            points, touching = settle(corners, points[valid], tolerance)
            inside = touching | contains(corners, model.physics.exterior, points)
            at = np.minimum(times[valid[inside]], model.end_time * (1 - 1e-14))
            values[valid[inside]] = self.baseline + self.scaled(at, points[inside])
        return values
