"""A stack of layers in one dimension, solved exactly in the Laplace domain. It shares no code with heatbem."""

from typing import NamedTuple

import mpmath
import numpy as np

from support import box, rectangle


class Layer(NamedTuple):
    name: str
    thickness: float
    conductivity: float
    capacity: float  # for each volume


DIE, SOLDER, BASE = Layer("die", 2e-4, 130, 1.63e6), Layer("solder", 1e-4, 50, 1.67e6), Layer("base", 2e-3, 390, 3.4e6)


def bodies(layers, width, dim=2):
    """Return the layers from the top down. The bottom of the last is at zero."""
    tops = np.cumsum([layer.thickness for layer in layers[::-1]])[::-1]
    return [
        (rectangle(0, low, width, top) if dim == 2 else box((0, low, 0), (width, top, width)))
        | {"name": own.name, "conductivity": own.conductivity, "diffusivity": own.conductivity / own.capacity}
        for own, low, top in zip(layers, [*tops[1:], 0.0], tops, strict=True)
    ]


def transfer(s, layers, convection, is_within):
    """Return the transformed rise for a unit flux: at the top if it enters there, or else the first layer's mean."""
    first, *others = layers
    below = 1 / mpmath.mpf(convection)
    for layer in others[::-1]:
        below = _through(s, layer, below)
    if not is_within:
        return _through(s, first, below)
    number, lumped = mpmath.sqrt(s * first.capacity / first.conductivity), 1 / (s * first.capacity * first.thickness)
    tangent = mpmath.tanh(number * first.thickness)
    return lumped * (1 - tangent / (number * first.thickness) / (1 + below * first.conductivity * number * tangent))


def _through(s, layer, below):
    number = mpmath.sqrt(s * layer.capacity / layer.conductivity)
    own, tangent = 1 / (layer.conductivity * number), mpmath.tanh(number * layer.thickness)
    return own * (below + own * tangent) / (own + below * tangent)


def step_response(times, *stack):
    """Return that rise after the flux is switched on, by Talbot's inversion."""
    return np.array([float(mpmath.invertlaplace(lambda s: transfer(s, *stack) / s, time)) for time in times])
