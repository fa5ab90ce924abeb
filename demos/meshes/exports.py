"""Makes two STEP files, in mm.

board.step has a silicon chip on an aluminium heat sink, with those names. bracket.step is
bracket.geo as a CAD program would export it, with no names at all.
"""

import re
from pathlib import Path

import gmsh

folder = Path(__file__).parent


def write(path):
    gmsh.option.setString("Geometry.OCCSTEPAuthor", "The qols_fenicsx developers")
    gmsh.write(str(path))
    gmsh.finalize()


gmsh.initialize(readConfigFiles=False)
occ = gmsh.model.occ
occ.addBox(-6, -6, -1, 12, 12, 1)
fins = [(3, occ.addBox(x - 1.5, -20, 4, 3, 40, 20)) for x in (-18.5, -6, 6, 18.5)]
occ.fuse([(3, occ.addBox(-20, -20, 0, 40, 40, 4))], fins)
occ.synchronize()
write(path := folder / "board.step")
# Gmsh writes no names, but it writes the solids in their order.
names = ["chip", "sink"]
path.write_text(
    re.sub(r"(MANIFOLD_SOLID_BREP)\(''", lambda m: f"{m[1]}('{names.pop(0)}'", path.read_text())
)

gmsh.initialize(readConfigFiles=False)
gmsh.open(str(folder / "bracket.geo"))
write(folder / "bracket.step")
