"""The task that holds a step's mean temperatures against those that its powers assumed, and chooses the next ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

from heatbem_kernels.factors import FEEDBACK_PEAK
from heatbem_kernels.networks.feedback import Experiment, Networks
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank
from heatbem_kernels.solvers.settling import Unsettled

from ..errors import RunError
from ..model.answer import Answer
from ..model.feedback import Feedback
from ..model.laws import failure_of
from ..problem.data import AssumedMean
from ..problem.physics import Subject
from ..store.layout import step_path
from ..store.zarrstore import Variables
from ..tasks.graph import Group, Task
from ..tasks.job import Job

_MOST_INSTANTS, _MOST_TIMES, _WITH_BARS = 120, 1500, 8
_NONLINEARITY = 0.02  # the share of a difference between two steps that the networks may miss; it doubles with its age
_MOST_RUNAWAYS, _MOST_STEPS = 5, 40
_BOUNDLESS = 1e6  # times the power of the step before

AnswerOf = Callable[[Job, int], Answer]


def feedback_tasks(job: Job, step: int, answer_of: AnswerOf) -> list[Task]:
    """Return a step's task `compare_means`, if a power follows its mean temperature."""
    base, function = step_path(step), partial(compare_means, step=step, answer_of=answer_of)
    task = Task("compare_means", "estimating", function, after=[f"{base}/indicators"], output=f"{base}/feedback")
    return [task] * bool(job.model.physics.subjects)


def compare_means(job: Job, step: int, answer_of: AnswerOf) -> Group:
    answer, model = answer_of(job, step), job.model
    subjects, scaled = model.physics.subjects, _times(answer, step)
    times = scaled * model.time_unit * (not model.physics.steady)
    means, errors = np.transpose([_mean_of(answer, subject, scaled) for subject in subjects], (1, 2, 0))
    loop = _Loop(job, step, times, means, errors)
    reach = max(float(np.ptp([means, loop.assumed])), answer.range, 1e-6 * abs(means).max(), 1e-100)
    error, earlier = job.store.attributes(f"{step_path(step)}/indicators")["error"], job.feedback(step - 1)
    try:
        assumed, spread, watts = loop.foreseen(reach)
        # Until there has been an experiment, the means' own difference must stand for its effect.
        mismatch = FEEDBACK_PEAK * abs(assumed - means if step else (means - loop.assumed) * (watts > 0)).max()
        found = Feedback(FEEDBACK_PEAK * spread / (error or 1), float(mismatch), watts)
    except Unsettled as failure:
        turning = earlier.turning if earlier.runaways else failure.temperature + loop.offset
        # The losses may grow faster at higher temperatures, as radiation does. So the next step goes there.
        assumed = means + (means - loop.assumed).clip(-reach, reach) * failure.is_runaway
        watts = float(abs(loop.used).sum(axis=1).max())
        if earlier.runaways == _MOST_RUNAWAYS or abs(loop.powers(assumed)).max() > _BOUNDLESS * watts:
            raise _failure(job, step, turning, failure.is_runaway) from None
        found = Feedback(0.0, reach, watts, earlier.runaways + 1, turning)
    if step >= _MOST_STEPS and found.mismatch > error:
        raise _failure(job, step, means.ravel()[abs(assumed - means).argmax()], False)
    dimensions = "mean_time", "subject"
    arrays = {"mean": means, "mean_error": errors, "used": loop.assumed, "next": assumed}
    variables: Variables = {name: (dimensions, values) for name, values in arrays.items()}
    return Group(variables | {"time": (dimensions[:1], times)}, found._asdict())


def _failure(job: Job, step: int, temperature: float, is_runaway: bool) -> RunError:
    unsettled = Unsettled(temperature - job.model.baseline, is_runaway)
    return failure_of(job.model, step_path(step), unsettled, of_powers=True)


def _times(answer: Answer, step: int) -> Array:
    """Return the scaled times at which the means are taken. Each step has others, and so sees between the last's."""
    end = answer.model.end_time
    if answer.model.physics.steady:
        return np.array([end])
    ends = np.union1d(*(evenly_by_rank(np.append(own, 0), _MOST_INSTANTS) for own in (answer.instants, answer.breaks)))
    ends = np.concatenate([[0], ends[(ends > 0) & (ends < end * (1 - 1e-9))], [end]])
    count = min(5 + 2 * step, _MOST_TIMES // len(ends) - step % 2)
    ends = ends[np.diff(ends, append=np.inf) > 1e-9 * ends]
    return np.append(ends[:-1, None] + np.outer(np.diff(ends), np.arange(count) / count), end)


def _mean_of(answer: Answer, subject: Subject, times: Array) -> tuple[Array, Array]:
    """Return a subject's mean temperature at scaled times, and its error."""

    def at(when: Array, with_bars: bool) -> tuple[Array, Array]:
        if subject.is_body:
            found = answer.of_body(answer.model.solids[subject.number], when, with_bars)
            return found["mean_temperature"], found["mean_temperature_error"]
        surface = answer.on_surface([answer.model.physics.boundary[subject.number].facets], when, with_bars)
        return surface.values[0, 1], surface.errors[0, 1]

    few = np.unique(np.searchsorted(times, times[-1] * np.linspace(0, 1, _WITH_BARS + 1)[1:]))
    means, (careful, errors) = at(times, False)[0], at(times[few], True)
    return means, np.interp(times, np.append(0, times[few]), np.append(0, errors + abs(careful - means[few])))


class _Loop:
    """The way from the means to the powers and back, at one step's times. Arrays are (time, subject)."""

    def __init__(self, job: Job, step: int, times: Array, means: Array, errors: Array):
        self.job, self.step, self.times, self.means, self.errors = job, step, times, means, errors
        self.laws, self.offset = [subject.power for subject in job.model.physics.subjects], float(means.min())
        self.durations = np.diff(times, prepend=-1e-12 * times[-1]) if times[-1] else np.array([np.inf])
        self.middles = np.maximum(times - np.minimum(self.durations, times[-1]) / 2, 0)
        self.assumed = np.column_stack([law.temperature_at(times) + 0 * times for law in self.laws])
        self.used = self.powers(self.assumed)

    def powers(self, means: Array, when: int | slice = slice(None)) -> Array:
        """Return the powers for these means. One that has no value there is zero."""
        found = np.zeros(means.shape)
        for number, law in enumerate(self.laws):
            found[..., number] = law.at(means[..., number]).unrefused(self.middles[when], np.zeros(3)) * law.measure
        return np.nan_to_num(found, posinf=1e100, neginf=-1e100)

    def _networks(self, reach: float) -> Networks:
        states = [self._earlier(step) for step in range(self.step)] + [(self.used, self.means, self.errors)]
        experiments = []
        for age, (after, before) in enumerate(zip(states[:0:-1], states[-2::-1], strict=True)):
            change = after[1] - before[1]
            noise = after[2] + before[2] + _NONLINEARITY * 2**age * abs(change).max(axis=0) + 1e-9 * reach
            experiments.append(Experiment(after[0] - before[0], change, noise))
        slopes = abs(self.powers(self.means + 1e-3 * reach) - self.powers(self.means))
        durations = np.maximum(self.durations, self.durations[1:].min(initial=np.inf))
        return Networks.fitted(durations, experiments, slopes.mean(axis=0) / (1e-3 * reach))

    def _earlier(self, step: int) -> tuple[Array, Array, Array]:
        """Return an earlier step's powers, means and errors, at this one's times."""
        times, *arrays = self.job.read(f"{step_path(step)}/feedback", "time", "used", "mean", "mean_error").values()
        used, means, errors = (
            np.column_stack([AssumedMean(times, own)(self.times) for own in array.T]) for array in arrays
        )
        return self.powers(used), means, errors

    def foreseen(self, reach: float) -> tuple[Array, float, float]:
        """Return the means that agree with their powers, and how much more than the means' error those may be off.

        Also returns the watts by which the powers that were used may be off.
        """
        networks = self._networks(reach)
        start = (self.job.read(f"{step_path(0)}/feedback", "used")["used"] if self.step else self.assumed)[0]

        def powers(when: int, rises: Array) -> Array:
            return self.powers(rises + self.offset, when)

        def settled(means: Array) -> Array:
            return self.offset + networks.settled(means - self.offset, self.used, powers, start - self.offset, reach)

        middle = settled(self.means)
        # A small share of the errors, since all of them may reach beyond a runaway on a coarse mesh.
        share = min(1e-3 * reach / (self.errors.max() or 1), 1)
        shifts = (settled(self.means + share * self.errors) - middle) / share
        watts = abs(self.powers(middle) - self.used) + abs(self.powers(middle + shifts) - self.powers(middle))
        return middle, float(abs(shifts - self.errors).max()), float(watts.sum(axis=1).max())
