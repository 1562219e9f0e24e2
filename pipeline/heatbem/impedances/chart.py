"""The plot of a data sheet: each source's impedance against the length of its pulses."""

import math

import numpy as np
from matplotlib.figure import Figure

from heatbem_kernels.networks.foster import Foster

from ..reports.drawing import new_figure, plain
from .thermal_model import ThermalModel

_DUTIES = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
_MOST_OTHERS = 5  # targets in one panel


def chart_of(model: ThermalModel) -> Figure:
    """Return a panel for each source: a single pulse, the usual duty cycles, and the warmest other targets."""
    columns = math.ceil(math.sqrt(len(model.sources)))
    rows, times = math.ceil(len(model.sources) / columns), np.geomspace(model.earliest, model.end_time, 200)
    figure = new_figure(6.4 * columns, 4.8 * rows)
    values, errors = model.impedance(times), model.error(times)
    time_constants, resistances = model._terms
    for source, name in enumerate(model.sources):
        axes, own = figure.add_subplot(rows, columns, source + 1), values[:, source, source]
        for duty in _DUTIES if np.isinf(model._times[-1]) else ():  # without a steady state there is no periodic one
            peaks = Foster(resistances[source, source], time_constants).pulsed(times, duty)
            axes.loglog(
                times, peaks, color="C0", linewidth=0.8, label="pulses, at the duty cycle D" * (duty == _DUTIES[0])
            )
            axes.annotate(
                f"D = {duty:g}", (times[0], peaks[0]), (3, 2), textcoords="offset points", color="C0", fontsize=8
            )
        axes.loglog(times, own, color="black", linewidth=2, label="single pulse")
        others = [target for target in np.argsort(-values[-1, :, source]) if target != source][:_MOST_OTHERS]
        for number, target in enumerate(others):
            is_known = values[:, target, source] > errors[:, target, source]
            shown = np.where(is_known, values[:, target, source], np.nan)
            axes.loglog(times, shown, "--", color=f"C{number + 1}", label=f"to {plain(model.targets[target])}")
        axes.set(xlim=times[[0, -1]], ylim=(own[0] / 1.5, 1.5 * model._own[-1, source]), title=plain(name))
        axes.set(
            xlabel=model._units.label("time", "pulse length"),
            ylabel=model._units.label("impedance", "thermal impedance"),
        )
        axes.grid(which="both", alpha=0.25)
        axes.legend(loc="lower right", fontsize=8)
    return figure
