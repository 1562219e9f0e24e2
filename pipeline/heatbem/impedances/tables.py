"""A thermal model's impedances and Foster networks, as text and as CSV."""

from typing import Any

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..reports.labels import with_bar
from ..reports.spreadsheet import csv_of
from ..reports.summary import TextTable, as_lines
from .thermal_model import ThermalModel


def _rows(model: ThermalModel, times: Array) -> list[dict[str, Any]]:
    values, errors = model.impedance(times), model.error(times)
    return [
        {
            "t": float(times[time]),
            "source": model.sources[source],
            "target": model.targets[target],
            "impedance": float(values[time, target, source]),
            "error": float(errors[time, target, source]),
        }
        for source, target, time in np.ndindex(values.shape[::-1])
    ]


def impedances_as_csv(model: ThermalModel, times: Array) -> str:
    return csv_of(["t", "source", "target", "impedance", "error"], _rows(model, times))


def impedances_as_text(model: ThermalModel, times: Array) -> str:
    """Return a table for each source, with a column for each target."""
    values, errors, units, lines = model.impedance(times), model.error(times), model._units, list[str]()
    for source, name in enumerate(model.sources):
        rows = [
            [f"{time:.4g}", *map(with_bar, values[index, :, source], errors[index, :, source])]
            for index, time in enumerate(times)
        ]
        lines += [
            f"{units.label('impedance')} from {name!r} to each target",
            as_lines(TextTable((units.label("time"), *model.targets), rows)),
            "",
        ]
    return "\n".join(lines)


def networks_as_csv(model: ThermalModel) -> str:
    columns = ["source", "target", "resistance", "time_constant"]
    rows = (
        (model.sources[source], model.targets[target], float(resistance), float(time_constant))
        for (target, source), network in model._networks().items()
        for resistance, time_constant in zip(*network, strict=True)
    )
    return csv_of(columns, (dict(zip(columns, row, strict=True)) for row in rows))
