"""The public face of a matrix of impedances."""

import os
import warnings
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from heatbem_kernels.networks.cauer import Cauer, ladder_of
from heatbem_kernels.networks.foster import Foster, fewest_terms, resistances_for, time_constants_for, with_tail
from heatbem_kernels.networks.simulation import add_rises
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.values import index_of_name, positive, shown
from ..reports.labels import Units
from ..results.stored import Results
from ..store.figures import Figures
from ..store.layout import step_path
from ..store.zarrstore import Store
from ..tasks.process import compile_here, one_blas_thread
from .per_watt import OF_SOLUTION

_OF_NETWORK = 1 - OF_SOLUTION, 0.5  # the least and the largest share of the accuracy that a network's fit may use up
_AT_REST = 0.1  # of that, in the steady state: the resistances are to add up to the thermal resistance


class ThermalModel:
    """The linear answer of some temperatures, the `targets`, to the powers of the `sources`; see `thermal_model`.

    All its temperatures are rises over those with the sources off.
    """

    def __init__(self, store: str | os.PathLike[str]):
        results = Results(Store.at(store))
        if "impedances" not in (root := results.root)["problem"]:
            raise InputError(f"{results.store.url} holds a run and no impedances; give the problem file instead")
        last = results.figures()
        base, goal = step_path(last.step), [goal for goal in root["goals"] if goal["step"] <= last.step][-1]
        arrays = results.store.read(f"{base}/impedances")
        arrays |= results.store.read(f"{base}/check", "impedance_error") if last.check is not None else {}
        samples = arrays["time"], arrays["impedance"], arrays["impedance_error"]
        self._times, self._values, self._errors = with_tail(*samples) if np.isinf(arrays["time"][-1]) else samples
        self._units = Units.of(root)
        self.store: str = results.store.url
        self.targets: list[str] = results.store.attributes(f"{base}/impedances")["targets"]
        self.sources: list[str] = self.targets[: self._values.shape[2]]
        self.accuracy: float = goal["share"] / OF_SOLUTION
        self.earliest: float = goal["earliest"]
        self.end_time: float = root["problem"]["impedances"]["end_time"]
        self._own = np.einsum("tss->ts", self._values[:, : len(self.sources)])
        self._shortfall = _shortfall(root, last, self.accuracy)
        self._network = cache(self._fitted_network)

    def __repr__(self) -> str:
        return f"<heatbem.ThermalModel at {self.store!r}: {len(self.sources)} source(s), {len(self.targets)} target(s)>"

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        """Time constants, and the resistances (target, source, term) that lose nothing of the samples."""
        time_constants, shape = time_constants_for(self._times), self._values.shape[1:]
        with one_blas_thread():
            resistances = [
                resistances_for(self._times, self._values[:, target, own], self._own[:, own], time_constants, False)
                for target, own in np.ndindex(shape)
            ]
        return time_constants, np.reshape(resistances, (*shape, -1))

    def impedance(self, t: Any) -> Array:
        """Return (time, target, source): the rise for each watt, so long after a source is switched on.

        An infinite time gives the thermal resistances.
        """
        (time_constants, resistances), times = self._terms, self._checked(t)
        return np.einsum("tk,ask->tas", -np.expm1(-times[:, None] / time_constants), resistances)

    def error(self, t: Any) -> Array:
        """Return (time, target, source): the error bars of `impedance`.

        Before `earliest`, all that is known of an impedance is that it is less than at that time.
        """
        times, known = self._checked(t), self._times
        # The fit's error is a wave of about four samples, whose crests lie between those.
        errors = self._errors + np.sqrt(2) * abs(self.impedance(known) - self._values)
        after = np.searchsorted(known, times * (1 - 1e-9)).clip(max=len(known) - 1)
        before = (np.searchsorted(known, times * (1 + 1e-9), "right") - 1).clip(min=0)
        shares = np.maximum(*(errors[own] / self._own[own, None] for own in (before, after)))
        found = shares * np.einsum("tss->ts", self.impedance(times)[:, : len(self.sources)])[:, None]
        found[(times > 0) & (times < known[0] * (1 - 1e-9))] = errors[0] + abs(self._values[0])
        return found

    def _checked(self, t: Any) -> Array:
        times = _numbers("t", t).ravel()
        if not (times >= 0).all():
            raise InputError("t counts from when a source is switched on, and cannot be negative or NaN")
        self._require_within(times.max(initial=0))
        return times

    def _require_within(self, duration: float) -> None:
        if duration > self._times[-1] * (1 + 1e-9):
            raise InputError(
                f"the problem does not settle, so its model holds only up to end_time = {self.end_time:g}, and not "
                f"for {duration:g}; raise end_time. A steady state needs convection or a fixed temperature, and in "
                "the plane a bounded body"
            )

    def simulate(self, t: Any, powers: Mapping[str, Any]) -> Array:
        """Return the rises (time, target) for powers at the times `t`, which are joined by straight lines.

        Each power is an array like `t`, or one number. A source that is not named is off. All is at rest at the first
        time, and a time that is given twice is a jump.
        """
        times, (time_constants, resistances) = _numbers("t", t), self._terms
        if (
            times.ndim != 1
            or not len(times)
            or not (times[1:] >= times[:-1]).all()
            or not np.isfinite(times[[0, -1]]).all()
        ):
            raise InputError("t must be a list of finite times that do not fall")
        self._require_within(times[-1] - times[0])
        if not isinstance(powers, Mapping):
            raise InputError(f"powers must be a dict from the sources' names to watts, not {shown(powers)}")
        compile_here("networks")
        rises = np.zeros((len(times), len(self.targets)))
        for name, given in powers.items():
            source, watts = index_of_name("source", name, self.sources), _numbers(f"the power of {name!r}", given)
            if watts.shape not in ((1,), times.shape) or not np.isfinite([watts.min(), watts.max()]).all():
                raise InputError(
                    f"the power of {name!r} must be one finite number, or one for each of the {len(times):,} times"
                )
            if watts.any():
                add_rises(times, watts, 1 / time_constants, np.ascontiguousarray(resistances[:, source]), rises)
        return rises

    def foster(self, source: str, target: str | None = None) -> Foster:
        """Return the `resistances` and `time_constants` of the fewest terms that keep the accuracy.

        They are positive for a source's own impedance, which is the default. Another target may have negative ones.
        """
        own = index_of_name("source", source, self.sources)
        return self._network(own if target is None else index_of_name("target", target, self.targets), own)

    def _fitted_network(self, target: int, source: int) -> Foster:
        allowed = self.accuracy * self._own[:, source]
        tolerances = np.clip(allowed - self._errors[:, target, source], *np.outer(_OF_NETWORK, allowed))
        tolerances[np.isinf(self._times)] *= _AT_REST
        with one_blas_thread():
            return fewest_terms(self._times, self._values[:, target, source], tolerances, target == source)

    def _networks(self) -> dict[tuple[int, int], Foster]:
        """Return the network of each target and source, source by source."""
        return {(target, own): self._network(target, own) for own, target in np.ndindex(self._values.shape[:0:-1])}

    def cauer(self, source: str) -> Cauer:
        """Return the `resistances` and `capacities` of the ladder with a source's own impedance, from the source on."""
        return ladder_of(self.foster(source))

    def state_space(self) -> Any:
        """Return the Foster networks as a `scipy.signal.StateSpace`, from the sources' powers to the targets' rises."""
        from scipy.signal import StateSpace

        networks = self._networks()
        targets, sources = np.repeat(list(networks), [len(own.resistances) for own in networks.values()], axis=0).T
        resistances, time_constants = map(np.concatenate, zip(*networks.values(), strict=True))
        inputs = np.eye(len(self.sources))[sources] / time_constants[:, None]
        outputs = np.eye(len(self.targets))[:, targets] * resistances
        return StateSpace(np.diag(-1 / time_constants), inputs, outputs, np.zeros(self._values.shape[1:]))


def _shortfall(root: dict[str, Any], last: Figures, accuracy: float) -> str:
    """Return in words why a stored model lacks its accuracy, if it does."""
    if root.get("stopped") == "tolerance" or last.error is None:
        return ""
    how = f"has stopped by {root['stopped']}" if root.get("stopped") else "is not finished"
    return (
        f"the run of this model {how}, and its impedances may be off by {last.error / last.range:.2%} where "
        f"{accuracy:.2%} was asked for; to go on, give the problem file and this store"
    )


def opened(store: str | os.PathLike[str], accuracy: float | None, earliest: float | None) -> ThermalModel:
    """Return a stored model, unless it was made for less than is asked."""
    model = ThermalModel(store)
    for name, asked, known in (("accuracy", accuracy, model.accuracy), ("earliest time", earliest, model.earliest)):
        if asked is not None and positive(name, asked) < known * (1 - 1e-9):
            raise InputError(f"the model's {name} is {known:g}; for {asked:g}, give the problem file and this store")
    if model._shortfall:
        warnings.warn(model._shortfall, stacklevel=3)
    return model


def _numbers(name: str, values: Any) -> Array:
    """Return an array of floats, which is the user's own if it can be."""
    try:
        return np.require(np.atleast_1d(values), float, ("C", "W"))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {shown(values)}") from None
