"""STEP files and DXF drawings for the tests. Netgen writes the solids, in millimetres."""

import subprocess
import sys
from pathlib import Path

import ezdxf
from netgen.occ import Axis, Box, Compound, Cylinder, X, Y, Z


def saved_step(file, **solids):
    for name, solid in solids.items():
        solid.solids.name = name
    Compound(list(solids.values())).WriteStep(str(file))
    return str(file)


def saved_assembly(file, schema="AP214IS", unit="MM"):
    """`step_writer.py` describes it."""
    subprocess.run([sys.executable, Path(__file__).with_name("step_writer.py"), file, schema, unit], check=True)
    return str(file)


def saved_dxf(file, draw, units=ezdxf.units.M, version="R2010"):
    """`draw` gets the model space."""
    document = ezdxf.new(version, units=units)
    draw(document.modelspace())
    document.saveas(file)
    return str(file)


def on(layer):
    return {"dxfattribs": {"layer": layer}}


def pin_in_a_bore():
    """A tube from the radius 4 to 10, filled by a pin. Both are 8 long, and their seams are at different angles."""
    pin = Cylinder((0, 0, 0), Z, 4, 8)
    return {"tube": Cylinder((0, 0, 0), Z, 10, 8) - pin, "pin": pin.Rotate(Axis((0, 0, 0), Z), 37)}


def machined_block():
    """125 by 64 by 30, with a step, two pockets, eleven counterbored holes, a boss and three bores."""
    block = Box((0, 0, 0), (125, 64, 30)) - Box((-1, -1, 20), (30, 65, 31))
    for pocket in (Box((40, 8, 14), (70, 28, 31)), Box((80, 36, 10), (116, 56, 31))):
        block -= pocket.MakeFillet([edge for edge in pocket.edges if abs(edge.center.z - pocket.center.z) < 1e-6], 4)
    holes = zip((8, 8, 22, 46, 62, 84, 100, 116, 22, 22, 72), (8, 56, 32, 46, 52, 10, 20, 9, 10, 54, 40), strict=True)
    for x, y in holes:
        block = block - Cylinder((x, y, -1), Z, 2.6, 40) - Cylinder((x, y, 15 if x < 30 else 25), Z, 4.5, 10)
    block = block + Cylinder((98, 46, 10), Z, 5, 12) - Cylinder((126, 26, 8), -X, 4, 18)
    return block - Cylinder((45, -1, 7), Y, 3, 66) - Cylinder((65, -1, 7), Y, 3, 66)


def hundred_faces():
    """The machined block with five pockets in its back, and six blind holes in its front."""
    block = machined_block()
    for x in (33, 52, 74, 92, 110):
        block -= Box((x, 60, 21), (x + 7, 65, 26))
    for x in (38, 54, 76, 92, 104, 114):
        block -= Cylinder((x, -1, 19), Y, 2, 5)
    return block
