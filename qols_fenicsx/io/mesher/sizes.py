"""How large Gmsh makes the cells.

Curvature limits the size on a face, but not beside it, unless it is a small fillet or notch. Along
a fillet the cells may be several times as long as it is wide.
"""

from collections import defaultdict

import gmsh
import numpy as np

from qols_fenicsx.io.mesher.boundary import is_straight
from qols_fenicsx.io.mesher.triangulation import Triangulation

_MOST_CELLS = 2_000_000
# How many of Gmsh's cells fill a square or cube of their size.
_PER_CUBE = {2: 2.3, 3: 4.6}
# The default size is the diagonal of the bounding box over this.
_PER_DIAGONAL = 5
# The cells along a full turn of a face, and the fewest along a full circle in each dimension.
_PER_TURN, _PER_CIRCLE = 7, {2: 10, 3: 8}
# A fillet turns by at most this angle, in radians. Its cells may be this many times as long.
_FILLET, _STRETCH = 1.75, 3.0
# By how much a size grows over a unit of distance.
_GROWTH = 1.0
# Cells are graded to segments in 2D, and to concave radii in 3D, below this share of the diagonal.
# Beside them Gmsh makes slivers, which bisection keeps, and on which a stress seems to be infinite.
_SMALL = 1 / 80
# In 3D each segment costs some 20 cells. Of more than a few, only those at tiny radii are graded.
_FEW, _TINY = 50, 1 / 200
# Parts have many small holes, whose cells are not stretched. They count as this many times as wide.
_HOLE = 5


def set_options(**options: float) -> None:
    """Set options of Gmsh's mesher."""
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def diagonal(dim: int = -1, tag: int = -1) -> float:
    """The diagonal of the bounding box of an entity, or of the model."""
    box = np.array(gmsh.model.getBoundingBox(dim, tag))
    return float(np.linalg.norm(box[3:] - box[:3]))


class Requests:
    """Largest sizes near some points. At a distance d, a size s has become √(s² + (growth d)²)."""

    def __init__(self, rows: np.ndarray, dim: int):
        """Take rows of three coordinates and a size. In 2D, z does not count."""
        self.rows, self._dim, self._growth_in_z = rows, dim, _GROWTH * (dim == 3)
        self._centre = rows[:, :3].mean(axis=0) if len(rows) else np.zeros(3)
        points = np.array([_GROWTH, _GROWTH, self._growth_in_z]) * (rows[:, :3] - self._centre)
        self._planes = np.vstack([-2 * points.T, rows[:, 3] ** 2 + np.sum(points**2, axis=1)])
        self._least, self._place = rows[:, 3].min(initial=np.inf), np.ones(4)
        self._shift = self._centre.tolist()

    def __add__(self, rows: np.ndarray) -> "Requests":
        return Requests(np.concatenate([self.rows, rows]), self._dim)

    def limited(self, size: float, x: float, y: float, z: float) -> float:
        """A size at a point, made smaller if that is asked for."""
        if size <= self._least:
            return size
        a, b, c = self._shift
        x, y, z = _GROWTH * (x - a), _GROWTH * (y - b), self._growth_in_z * (z - c)
        self._place[:3] = x, y, z
        squares = self._place.dot(self._planes)
        square = squares.item(squares.argmin()) + x * x + y * y + z * z
        return min(size, max(square, self._least**2) ** 0.5)


class Sizes:
    """The sizes for the open model: the user's, a script's own, and else coarse ones."""

    def __init__(self, dim: int, size: float | None):
        least, most, turn, circle = (
            gmsh.option.getNumber(f"Mesh.{name}")
            for name in ("MeshSizeMin", "MeshSizeMax", "MeshSizeFromCurvature", "MinCircleNodes")
        )
        at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
        self.is_scripted = bool(at_points.any() or len(gmsh.model.mesh.field.list()) or turn)
        # Gmsh would multiply all sizes by a script's factor, also those that are not the script's.
        factor = self._factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
        self.most = size or factor * (
            most if most < 1e22 else max(diagonal() / _PER_DIAGONAL, least)
        )
        self._dim, self._least = dim, min(factor * least, self.most)
        # The size at which one cell would hold the model.
        self._unit = (_PER_CUBE[dim] * _measure(dim)) ** (1 / dim)
        self._rules: dict[tuple[int, int], tuple[float, float, float]] = {}
        set_options(
            MeshSizeMax=self.most / factor,
            MeshSizeMin=0,
            MeshSizeFromPoints=int(at_points.any()),
            MeshSizeFromCurvature=max(turn, _PER_TURN),
            MinCircleNodes=max(circle, _PER_CIRCLE[dim] + 1),
        )
        if self.is_scripted:
            if not least and not len(gmsh.model.mesh.field.list()):
                # Without a least size, the curvature at the tip of a cone asks for endless cells.
                self._least = min([self.most / 200, *factor * at_points[at_points > 0]])
            return
        set_options(LcIntegrationPrecision=1e-4, MeshSizeExtendFromBoundary=int(dim == 2))
        self._least = self._least or self.most / (1000 if dim == 3 else 1e5)
        if dim == 3:
            self._rules = _rules()

    def count(self) -> float:
        """About how many cells of the largest size fill the model."""
        return min(self._unit / self.most, 1e100) ** self._dim

    def check(self) -> None:
        """Raise if the largest size asks for too many cells."""
        if self.count() > _MOST_CELLS:
            least = 1.06 * self._unit / _MOST_CELLS ** (1 / self._dim)
            raise ValueError(
                f"a size of {self.most:g} would need about {self.count():.1e} cells, but the limit "
                f"is {_MOST_CELLS:,}. Give a size above {least:.2g}, in the model's units "
                "(millimetres for STEP), and refine with `refined` or `adapt`"
            )

    def grading(self) -> np.ndarray:
        """Requests that let the cells grow gradually from small features. Curves must be meshed."""
        mesh = Triangulation.from_gmsh(1)
        segments = mesh.simplices[1]
        ends = mesh.points[segments.vertices]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        is_small = lengths < min(_SMALL * diagonal(), self.most / 4)
        if self._dim == 3:
            radii: dict[int, float] = defaultdict(lambda: np.inf)
            for (dim, face), (stretch, _, _) in self._rules.items():
                if dim == 2:
                    radius = _inner_radius(face) * (1 if stretch > 1 else _HOLE)
                    for curve in gmsh.model.getAdjacencies(2, face)[1]:
                        radii[curve] = min(radii[curve], radius)
            shares = np.array([radii[curve] for curve in segments.tags]) / diagonal()
            is_small = shares < (_SMALL if np.sum(shares < _SMALL) <= _FEW else _TINY)
        return np.column_stack([ends.mean(axis=1), np.maximum(lengths, self._least)])[is_small]

    def apply(self, requests: Requests) -> None:
        """Make Gmsh use these sizes, and smaller ones where they are asked for."""
        rules, least, most, limited = self._rules, self._least, self.most, requests.limited
        plain, factor = (1.0, 0.0, np.inf), self._factor

        def size_at(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
            stretch, floor, ceiling = rules.get((dim, tag), plain)
            size = min(factor * min(max(stretch * size, floor), ceiling), most)
            return limited(max(size, least), x, y, z) / factor

        gmsh.model.mesh.setSizeCallback(size_at)


def _measure(dim: int) -> float:
    """The volume or area of the parts. Gmsh's built-in kernel knows only their bounding boxes."""
    if parts := gmsh.model.occ.getEntities(dim):
        return sum(abs(gmsh.model.occ.getMass(*part)) for part in parts)
    measure = 0.0
    for part in gmsh.model.getEntities(dim):
        # A solid within triangles from a mesh file has no box of its own.
        boxes = [gmsh.model.getBoundingBox(dim - 1, t) for t in gmsh.model.getAdjacencies(*part)[1]]
        measure += np.prod(np.ptp(np.reshape(boxes, (-1, 3)), axis=0)[:dim]) if boxes else 0
    return measure


def _rules() -> dict[tuple[int, int], tuple[float, float, float]]:
    """For curved faces and their rims: a factor on the size from curvature, and bounds on it."""
    rules, inherited = {}, defaultdict(list)
    for _, face in gmsh.model.getEntities(2):
        if not is_straight(2, face):
            rules[2, face] = rule = _rule(face)
            for curve in gmsh.model.getAdjacencies(2, face)[1]:
                inherited[int(curve)].append(rule)
    for curve, found in inherited.items():
        stretch, floor, ceiling = np.min(found, axis=0).tolist()
        rules[1, curve] = stretch, floor, ceiling
    # Gmsh would take a vertex's size from the most curved thing that touches it.
    return rules | {point: (np.inf, 0.0, np.inf) for point in gmsh.model.getEntities(0)}


def _inner_radius(face: int) -> float:
    """The least radius of curvature on the meshed rim of a concave face, and else infinity."""
    model = gmsh.model
    middle = np.mean(model.getParametrizationBounds(2, face), axis=0)
    bends = model.getSecondDerivative(2, face, middle).reshape(3, 3) @ model.getNormal(face, middle)
    squares = np.sum(model.getDerivative(2, face, middle).reshape(2, 3) ** 2, axis=1)
    is_convex = bends[:2] @ squares[::-1] <= 0 and len(model.getAdjacencies(2, face)[0]) < 2
    # A cone is tight only at its tip.
    if is_convex or model.getType(2, face) == "Cone":
        return np.inf
    curvatures = model.getCurvature(2, face, model.mesh.getNodes(2, face, True)[2])
    return 1 / np.max(curvatures, initial=1e-300)


def _rule(face: int) -> tuple[float, float, float]:
    count = 7
    low, high = gmsh.model.getParametrizationBounds(2, face)
    axes = np.linspace(low, high, 2 * count + 1)[1::2]
    grid = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=2).ravel()
    normals = gmsh.model.getNormal(face, grid).reshape(count, count, 3)
    points = gmsh.model.getValue(2, face, grid).reshape(count, count, 3)
    turns, curvatures = [], []
    for axis in (0, 1):
        angles, steps = (np.linalg.norm(np.diff(a, axis=axis), axis=2) for a in (normals, points))
        turns.append(angles.sum(axis=axis).max() * count / (count - 1))
        curvatures.append(np.median(angles / np.maximum(steps, 1e-300)) + 1e-300)
    across = int(np.argmax(curvatures))
    sizes = (2 * np.pi / _PER_TURN / np.array(curvatures)).tolist()
    # Towards the tip of a cone, the curvature would ask for endless cells.
    floor = sizes[across] / 2
    if turns[across] > _FILLET:
        return 1.0, floor, np.inf
    return _STRETCH, floor, max(sizes[across], 0.7 * sizes[1 - across])
