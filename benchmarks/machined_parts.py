"""Seeded parts as a workshop makes them, in millimetres, and what it costs to mesh them.

    python benchmarks/machined_parts.py [--seeds 1000 1030] [--keep FOLDER]

A seed gives one of seven families: milled blocks, turned shafts, flanges, thin-walled housings,
bent sheet, ribbed brackets and small assemblies. Every part has plane faces, and is in one piece.
"""

import argparse
import resource
import tempfile
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import gmsh
import numpy as np

occ = gmsh.model.occ
Random = np.random.Generator
type Point = Sequence[float]


def write_part(seed: int, path: str | Path) -> str:
    """Write a seed's part to a STEP file, and return its family. Gmsh must not be in use."""
    family, random = FAMILIES[seed % len(FAMILIES)], np.random.default_rng(seed)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        # As in any CAD program, some fillets cannot be built. Then other dimensions are drawn.
        for _ in range(20):
            gmsh.clear()
            if _is_built(family, random):
                gmsh.write(str(path))
                return family.__name__
    finally:
        gmsh.finalize()
    raise RuntimeError(f"OpenCASCADE built no {family.__name__} for the seed {seed}.")


def _is_built(family: Callable[[Random], list[int]], random: Random) -> bool:
    try:
        solids = family(random)
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific.
            raise
        return False
    occ.synchronize()
    is_whole = sorted(solids) == [tag for _, tag in occ.getEntities(3)]
    return is_whole and all(occ.getMass(3, solid) > 0 for solid in solids)


def block(random: Random) -> list[int]:
    """A milled block with pockets, a slot, holes, and broken edges."""
    length, width, height = (_size(random, *ends) for ends in ((60, 160), (40, 100), (12, 40)))
    solid = _rounded_box((0, 0, 0), (length, width, height), random.choice([0, 3, 5, 8]))
    solid = _broken(random, solid, _edges_at(solid, 2, height), random.choice([0.5, 1, 2]))
    bays = np.linspace(14, length - 14, random.integers(2, 5))
    for start, end in pairwise(bays):
        depth, radius = _size(random, 0.3 * height, height - 2), random.choice([2, 3, 4])
        if end - start < 2 * radius + 6 or random.random() < 0.25:
            centre = ((start + end) / 2, width / 2)
            solid = _drilled(random, solid, centre, height, min(4, (end - start) / 5))
            continue
        corner, sides = (start + 1, 8, height - depth), (end - start - 2, width - 16, depth + 5)
        pocket = _rounded_box(corner, sides, radius)
        if random.random() < 0.5:
            pocket = _filleted(
                pocket, _edges_at(pocket, 2, height - depth), random.choice([1, 1.5])
            )
        solid = _cut(solid, pocket)
    radius = random.choice([1.25, 1.65, 2.1])
    for x in (8, length - 8):
        for y in (9, width - 9):
            solid = _drilled(random, solid, (x, y), height, radius)
    if random.random() < 0.5:
        solid = _cut(
            solid, occ.addCylinder(-1, width / 2, height / 2, length + 2, 0, 0, height / 7)
        )
    return [solid]


def shaft(random: Random) -> list[int]:
    """A turned shaft with shoulders, tapers and grooves, and a keyway, a bore or a cross hole."""
    radius, z = _size(random, 6, 16), 0.0
    profile, steps = [(0.0, 0.0), (radius - 1, 0.0), (radius, 1.0)], []
    for _ in range(random.integers(2, 5)):
        length = _size(random, 15, 45)
        steps.append((radius, z, length))
        if random.random() < 0.3:
            a, b = z + length - 5, z + length - 3.5
            profile += [(radius, a), (radius - 0.8, a), (radius - 0.8, b), (radius, b)]
        z += length
        after = max(5.0, radius + random.choice([-4, -2.5, 2.5, 4, 7]))
        after += 3 * (abs(after - radius) < 2)
        profile += [(radius, z), (after, z := z + random.choice([0, 0, 6]))]
        radius = after
    end = z + _size(random, 8, 25)
    solid = _revolved([*profile, (radius, end - 1), (radius - 1, end), (0.0, end)])
    shoulders = [(min(a[0], b[0]), a[1]) for a, b in pairwise(profile) if a[1] == b[1] > 0]
    shoulders = [(r, z) for r, z in shoulders if any(z == s + n for _, s, n in steps)]
    if shoulders and random.random() < 0.7:
        solid = _filleted(solid, _circles(solid, shoulders), random.choice([0.5, 1, 1.5]))
    radius, z, length = steps[random.integers(len(steps))]
    match random.integers(3):
        case 0:
            key = _rounded_box((-2, z + 3, 0), (4, length - 9, 5), 1.9)
            occ.rotate([(3, key)], 0, 0, 0, 1, 0, 0, np.pi / 2)
            occ.translate([(3, key)], 0, 2 - radius, 0)
            return [_cut(solid, key)]
        case 1:
            hole = occ.addCylinder(0, -40, z + length / 2 - 1, 0, 80, 0, radius / 4)
            return [_cut(solid, hole)]
    depth = random.choice([end + 5, end / 3])
    return [_cut(solid, _revolved([(0, -1), (2.5, -1), (2.5, depth), (0, depth + 1.5)]))]


def flange(random: Random) -> list[int]:
    """A flange with a conical hub, a bore that may leave a thin wall, and a ring of holes."""
    bore, wall = _size(random, 6, 30), random.choice([1.5, 2.5, 4, 6])
    thickness, height = _size(random, 5, 14), _size(random, 25, 60)
    hub = bore + wall + random.choice([0, 3, 5])
    rim = hub + _size(random, 18, 30)
    outside = [(rim - 1, 0), (rim, 1), (rim, thickness), (hub, thickness), (bore + wall, height)]
    solid = _revolved([(bore, 1), (bore + 1, 0), *outside, (bore, height)])
    solid = _filleted(solid, _circles(solid, [(hub, thickness)]), random.choice([1, 2, 3]))
    count, radius = random.choice([3, 4, 6, 8]), random.choice([2.25, 2.75, 3.3])
    for angle in 2 * np.pi * (np.arange(count) + 0.5) / count:
        centre = (rim - 8) * np.array([np.cos(angle), np.sin(angle)])
        solid = _drilled(np.random.default_rng(count), solid, centre, thickness, radius)
    if random.random() < 0.4:
        solid = _cut(solid, occ.addCylinder(0, 0, height - 7, 0, rim, 0, 2.5))
    return [solid]


def housing(random: Random) -> list[int]:
    """A thin-walled box with round corners, bosses on its floor, and openings in its walls."""
    length, width, height = (_size(random, *ends) for ends in ((50, 120), (40, 80), (15, 40)))
    wall, radius = random.choice([1, 1.5, 2, 3]), random.choice([5, 6, 8])
    solid = _rounded_box((0, 0, 0), (length, width, height), radius)
    inside = _rounded_box((wall,) * 3, (length - 2 * wall, width - 2 * wall, height), radius - wall)
    if random.random() < 0.5:
        solid = _filleted(solid, _edges_at(solid, 2, 0), wall + 1)
        inside = _filleted(inside, _edges_at(inside, 2, wall), 1)
    solid, top = _cut(solid, inside), _size(random, 7, height - 4)
    for x in (12, length - 12):
        for y in (12, width - 12)[: random.integers(1, 3)]:
            solid = _fused(solid, occ.addCone(x, y, wall, 0, 0, top - wall, 4, 3.5))
            solid = _cut(solid, occ.addCylinder(x, y, wall + 1, 0, 0, top, 1.25))
    solid = _cut(solid, occ.addCylinder(-1, width / 2, 0.6 * height, 5, 0, 0, height / 5))
    return [_cut(solid, occ.addBox(length / 2 - 7, -1, height / 2, 14, 5, height / 4))]


def sheet(random: Random) -> list[int]:
    """A strip of sheet with up to four bends, and punched holes and slots."""
    thickness, width = random.choice([0.8, 1, 1.5, 2, 3]), _size(random, 25, 90)
    radius = thickness * random.choice([1.5, 2, 3])
    x, heading, pieces, holes = np.zeros(3), 0.0, [], []
    turns = [[90], [90, 90], [90, -90], [45, -45], [90, -90, -90, 90], [120]][random.integers(6)]
    for turn in [*np.radians(turns), 0]:
        length = _size(random, 20, 60)
        leg = occ.addBox(0, -thickness / 2, 0, length, thickness, width)
        own = [
            occ.addCylinder(length / 2, -thickness, z, 0, 2 * thickness, 0, random.choice([2, 3]))
            for z in np.linspace(0, width, random.integers(2, 5))[1:-1]
        ]
        if len(own) == 1 and random.random() < 0.5:
            own.append(occ.addBox(length / 2 - 1, -thickness, width / 2, 2, 2 * thickness, 8))
        bend = []
        if turn:
            section = occ.addRectangle(length, -thickness / 2, 0, width, thickness)
            occ.rotate([(2, section)], length, 0, 0, 0, 1, 0, -np.pi / 2)
            swept = occ.revolve([(2, section)], length, np.sign(turn) * radius, 0, 0, 0, 1, turn)
            bend = [tag for dim, tag in swept if dim == 3]
        moved = [(3, tag) for tag in (leg, *bend, *own)]
        occ.rotate(moved, 0, 0, 0, 0, 0, 1, heading)
        occ.translate(moved, *x)
        pieces, holes = [*pieces, leg, *bend], holes + own
        step = length + radius * (np.sin(abs(turn)) + 1j * np.sign(turn) * (1 - np.cos(turn)))
        step *= np.exp(1j * heading)
        x, heading = x + np.array([step.real, step.imag, 0]), heading + turn
    solid = _fused(*pieces)
    occ.remove(occ.getEntities(2), recursive=True)
    return [_cut(solid, *holes) if holes else solid]


def bracket(random: Random) -> list[int]:
    """An angle with an inner fillet, a rib, a bored boss and bolt holes."""
    length, width, height = (_size(random, *ends) for ends in ((50, 100), (40, 70), (45, 90)))
    thickness, rib = _size(random, 5, 10), _size(random, 3, 6)
    solid = _fused(
        _rounded_box((0, 0, 0), (length, width, thickness), 0),
        occ.addBox(0, 0, 0, thickness, width, height),
    )
    inner = set(_edges_at(solid, 0, thickness)) & set(_edges_at(solid, 2, thickness))
    solid = _filleted(solid, sorted(inner), random.choice([2, 3, 5]))
    tips = set(_edges_at(solid, 0, length)) - {
        *_edges_at(solid, 2, 0),
        *_edges_at(solid, 2, thickness),
    }
    solid = _broken(random, solid, sorted(tips), random.choice([3, 6]))
    wedge = _polygon([(1, 1), (0.7 * length, 1), (1, 0.55 * height)], (width - rib) / 2)
    solid = _fused(solid, occ.extrude([(2, wedge)], 0, rib, 0)[1][1])
    z, radius = 0.78 * height, _size(random, 0.1 * height, 0.17 * height)
    solid = _fused(solid, occ.addCylinder(1, width / 2, z, thickness + 4, 0, 0, radius))
    solid = _cut(solid, occ.addCylinder(-1, width / 2, z, 30, 0, 0, 0.6 * radius))
    for y in (9, width - 9):
        solid = _drilled(random, solid, (length - 12, y), thickness, 2.75)
    return [solid]


def assembly(random: Random) -> list[int]:
    """A plate with a block on it, held by bolts or pins, and a bush that may be pressed in."""
    length, width, thickness = (_size(random, *ends) for ends in ((70, 120), (40, 70), (5, 12)))
    height, radius = _size(random, 6, 20), random.choice([2, 2.5, 3])
    plate = _rounded_box((0, 0, 0), (length, width, thickness), random.choice([0, 4]))
    margin, top = random.choice([0, 5]), thickness + height
    upper = _rounded_box((6, margin, thickness), (length / 2, width - 2 * margin, height), 3)
    others, clearance = [], random.choice([0, 0.25])
    for x, y in ((15, width / 2), (length / 2 - 3, width / 2)):
        plate = _cut(plate, occ.addCylinder(x, y, -1, 0, 0, top, radius))
        upper = _cut(upper, occ.addCylinder(x, y, 0, 0, 0, top + 1, radius + clearance))
        head = [(1.7 * radius, top), (1.7 * radius, top + 2.5), (1.7 * radius - 0.5, top + 3)]
        bolt = _revolved([(0, 1), (radius, 1), (radius, top), *head, (0, top + 3)])
        occ.rotate([(3, bolt)], 0, 0, 0, 0, 0, 1, random.uniform(0, 2 * np.pi))
        occ.translate([(3, bolt)], x, y, 0)
        others.append(bolt)
    x, bore, interference = 0.8 * length, _size(random, 5, 9), random.choice([0, 0, 0.02])
    plate = _cut(plate, occ.addCylinder(x, width / 2, -1, 0, 0, top, bore))
    outside = [(bore + interference, 0), (bore + interference, thickness), (bore + 2, thickness)]
    bush = _revolved(
        [(bore - 2, 0), *outside, (bore + 2, thickness + 2), (bore - 2, thickness + 2)]
    )
    occ.rotate([(3, bush)], 0, 0, 0, 0, 0, 1, random.choice([0, 1.0]))
    occ.translate([(3, bush)], x, width / 2, 0)
    return [plate, upper, bush, *others]


FAMILIES = (block, shaft, flange, housing, sheet, bracket, assembly)


def _size(random: Random, least: float, most: float) -> float:
    """A dimension, to half a millimetre."""
    return round(2 * random.uniform(least, most)) / 2


def _cut(solid: int, *tools: int) -> int:
    return occ.cut([(3, solid)], [(3, tool) for tool in tools])[0][0][1]


def _fused(solid: int, *others: int) -> int:
    return occ.fuse([(3, solid)], [(3, other) for other in others])[0][0][1]


def _filleted(solid: int, edges: list[int], radius: float) -> int:
    return occ.fillet([solid], edges, [radius])[0][1]


def _broken(random: Random, solid: int, edges: list[int], size: float) -> int:
    """The solid with fillets or chamfers on some edges."""
    if random.random() < 0.5:
        return _filleted(solid, edges, size)
    faces = [int(gmsh.model.getAdjacencies(1, edge)[0][0]) for edge in edges]
    return occ.chamfer([solid], edges, faces, [size])[0][1]


def _edge_boxes(solid: int) -> dict[int, np.ndarray]:
    occ.synchronize()
    faces = gmsh.model.getAdjacencies(3, solid)[1]
    edges = sorted({int(edge) for face in faces for edge in gmsh.model.getAdjacencies(2, face)[1]})
    return {edge: np.reshape(occ.getBoundingBox(1, edge), (2, 3)) for edge in edges}


def _edges_at(solid: int, axis: int, value: float) -> list[int]:
    """The edges in a plane of one constant coordinate."""
    boxes = _edge_boxes(solid)
    return [edge for edge, box in boxes.items() if np.allclose(box[:, axis], value, atol=1e-3)]


def _circles(solid: int, circles: list[tuple[float, float]]) -> list[int]:
    """The edges around the z axis with these radii and heights."""
    return [
        edge
        for edge, box in _edge_boxes(solid).items()
        if any(np.allclose(box, [[-r, -r, z], [r, r, z]], atol=1e-3) for r, z in circles)
    ]


def _rounded_box(corner: Point, sides: Point, radius: float) -> int:
    base = occ.addRectangle(*corner, *sides[:2], roundedRadius=radius)
    return occ.extrude([(2, base)], 0, 0, sides[2])[1][1]


def _polygon(corners: Sequence[Point], y: float = 0.0) -> int:
    """A face in a plane of constant y, from pairs of x and z."""
    points = [occ.addPoint(x, y, z) for x, z in corners]
    lines = [occ.addLine(a, b) for a, b in pairwise([*points, points[0]])]
    return occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _revolved(profile: Sequence[Point]) -> int:
    """The solid that pairs of a radius and a height sweep out around the z axis."""
    face = _polygon(profile)
    swept = occ.revolve([(2, face)], 0, 0, 0, 0, 0, 1, 2 * np.pi)
    occ.remove([(2, face)], recursive=True)
    return next(tag for dim, tag in swept if dim == 3)


def _drilled(random: Random, solid: int, centre: Point, top: float, radius: float) -> int:
    """The solid with a hole from above: plain, countersunk, counterbored, or blind with a tip."""
    wide, depth = 1.7 * radius, 0.6 * top
    profile = [
        [(0, -1), (radius, -1), (radius, top + 1)],
        [(0, -1), (radius, -1), (radius, top - 0.7 * radius), (wide + 1, top + 1)],
        [(0, -1), (radius, -1), (radius, depth), (wide, depth), (wide, top + 1)],
        [(0, top - depth - 0.3 * radius), (radius, top - depth + 0.3 * radius), (radius, top + 1)],
    ][random.integers(4)]
    drill = _revolved([*profile, (0, top + 1)])
    occ.translate([(3, drill)], *centre, 0)
    return _cut(solid, drill)


def _cpu_seconds() -> float:
    users = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return sum(sum(resource.getrusage(user)[:2]) for user in users)


def main() -> None:
    """Mesh some parts, and print what that took."""
    from qols_fenicsx import read_mesh

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1030), metavar=("FROM", "TO"))
    parser.add_argument("--keep", type=Path, help="a folder for the STEP files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(*arguments.seeds):
            path = (arguments.keep or Path(folder)) / f"part{seed}.step"
            family, start = write_part(seed, path), _cpu_seconds()
            try:
                outcome = f"{read_mesh(path).mesh.topology.index_map(3).size_global:,} cells"
            except ValueError as error:
                outcome = str(error)
            print(f"{seed} {family}: {outcome}, {_cpu_seconds() - start:.1f} CPU s", flush=True)


if __name__ == "__main__":
    main()
