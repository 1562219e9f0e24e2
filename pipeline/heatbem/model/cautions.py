"""What a user must be told about the data, since no error bar covers it."""

from heatbem_kernels.discretisation.cubature import scan_spacing
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Shapes

from ..problem.data import Function
from .model import Model


def misread(model: Model) -> list[str]:
    """Warn of formulas, callables and tables that seem to be of the temperature, and are read as of the time.

    Names are in any letter case, so a T cannot be refused.
    """
    messages = []
    for datum in (*(load.datum for load in model.loads), *model.volume_data):
        if datum.mistaken_temperature and datum.mistaken_temperature[1] in datum.variables:
            name, variable = datum.mistaken_temperature
            meaning = "the time" if variable == "t" else "the coordinate"
            messages.append(
                f"{datum.name}: {name} is read as {meaning} {variable}, not as the temperature. For that, write "
                f'`temperature`, or give a table of = "temperature"; if {meaning} is meant, write {variable}'
            )
    return messages


def is_sampled(model: Model) -> bool:
    """Return whether some of the data are callables."""
    return any(
        isinstance(datum.source, Function) for datum in (*model.volume_data, *(load.datum for load in model.loads))
    )


def sampled(model: Model, mesh: Mesh, shapes: Shapes) -> list[str]:
    """Return what the search of each callable has left out, on the last mesh."""
    gaps = {}
    for datum in (datum for datum in model.volume_data if isinstance(datum.source, Function)):
        gaps[datum.name] = [f"a pulse shorter than {model.span / 2000:.1g}"] * ("t" in datum.variables)
        gaps[datum.name] += [f"a spot narrower than {model.length / (50 if mesh.dim == 2 else 10):.1g}"] * bool(
            datum.variables - {"t"}
        )
    for load in (load for load in model.loads if load.function.scan):
        duration, width = scan_spacing(load.function, mesh[load.elements(mesh)], shapes)
        gaps[load.datum.name] = [f"a pulse shorter than {duration * model.span:.1g}"] * load.function.in_time
        gaps[load.datum.name] += [f"a spot narrower than {width * model.length:.1g}"] * load.function.in_space
    return [
        f"{name} is a callable, which can only be sampled: {' or '.join(missed)} may have been missed. An expression "
        "or a table is searched in full"
        for name, missed in gaps.items()
        if missed
    ]


def unsure(names: list[str]) -> list[str]:
    return [
        f"cannot be sure that all of {name} was found: it may have a pulse, spot or strip too fine to search out, so "
        "the temperatures and their error bar may be wrong. Widen it, or give it an edge or a face of its own"
        for name in names
    ]
