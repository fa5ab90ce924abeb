"""Makes sink.step: a finned aluminium heat sink with a copper slug and two bolt holes, in mm."""

import re
from pathlib import Path

import gmsh

path = Path(__file__).with_suffix(".step")
gmsh.initialize(readConfigFiles=False)
occ = gmsh.model.occ

base = occ.addBox(-30, -15, 0, 60, 30, 6)
fins = [occ.addBox(x - 2, -15, 6, 4, 30, 16) for x in (-14, 0, 14)]
holes = [occ.addCylinder(x, 0, 0, 0, 0, 6, 3) for x in (-23, 23)]
slug = occ.addCylinder(0, 0, -3, 0, 0, 6, 9)
body, _ = occ.fuse([(3, base)], [(3, fin) for fin in fins])
body, _ = occ.cut(body, [(3, hole) for hole in holes])
body, _ = occ.cut(body, [(3, slug)], removeTool=False)
occ.synchronize()
gmsh.option.setString("Geometry.OCCSTEPAuthor", "The qols_fenicsx developers")
gmsh.write(str(path))
gmsh.finalize()
gmsh.initialize(readConfigFiles=False)
gmsh.open(str(path))


def face_name(tag):
    """The chip sits under the slug. Air passes over the fins, and the top and sides of the base."""
    x, _, z = occ.getCenterOfMass(2, tag)
    if z < -2.9:
        return "chip"
    if z > 5.9 or abs(x) > 29:
        return "air"
    return "bolts" if gmsh.model.getType(2, tag) == "Cylinder" and abs(x) > 20 else ""


# Gmsh writes no names, but it reads shapes in the order of the file.
names = {
    "MANIFOLD_SOLID_BREP": ["copper", "aluminium"],
    "ADVANCED_FACE": [face_name(tag) for _, tag in gmsh.model.getEntities(2)],
}
gmsh.finalize()
pattern = rf"({'|'.join(names)})\(''"
path.write_text(re.sub(pattern, lambda m: f"{m[1]}('{names[m[1]].pop(0)}'", path.read_text()))
