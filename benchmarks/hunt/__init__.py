"""The hunt for false error bars: seeded random problems, each with a few features, against independent solutions.

`drawing` draws the problems that `elements` solves by finite elements, `sources` those whose solution is made of point
sources, and `closed_forms` the classics. `invariances` restates a problem without changing its solution.
`engineering`, `materials` and `cad` add features to the drawn problems of the higher seeds.
"""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))
