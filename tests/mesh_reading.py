"""What the tests of mesh files share: a cube, and a function that reads a file's content as a problem would."""

import numpy as np
import pytest

from heatbem import Problem
from heatbem_kernels.numerics import simplices
from support import box

CUBE = np.array(box()["vertices"], float)


def read(tmp_path, name, content, on="all"):
    """Return the body's volume, and the area and the centre of what `on` names. In 2D those are area and length."""
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    physics = Problem(1, {"mesh": tmp_path / name}, boundary={"on": on, "heat_flux": 1})._physics
    corners = physics.surface.corners
    named = corners[np.isin(physics.surface.facet, physics.boundary[0].facets)]
    areas = simplices.measures(named)
    return pytest.approx(
        [simplices.cone_volumes(corners).sum(), areas.sum(), *(areas @ named.mean(axis=1) / areas.sum())]
    )


WHOLE, ON_TOP = [1, 6, 0.5, 0.5, 0.5], [1, 1, 0.5, 0.5, 1]
