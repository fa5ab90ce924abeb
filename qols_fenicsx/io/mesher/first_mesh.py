"""From an open model to valid curved cells, by meshing more finely only where that is needed."""

from collections.abc import Callable

import gmsh
import numpy as np

from qols_fenicsx.io.formats.records import check_plane
from qols_fenicsx.io.mesher import curved_mesh, modes
from qols_fenicsx.io.mesher.boundary import BoundaryMaps, is_straight
from qols_fenicsx.io.mesher.cells import CurvedCells
from qols_fenicsx.io.mesher.crossings import crossing_facets
from qols_fenicsx.io.mesher.groups import faces_of_parts
from qols_fenicsx.io.mesher.healing import align_rims
from qols_fenicsx.io.mesher.messages import CrossingError, Job, MeshingError, place
from qols_fenicsx.io.mesher.model import OpenModel
from qols_fenicsx.io.mesher.sizes import Requests, Sizes, set_options
from qols_fenicsx.io.mesher.triangulation import Triangulation

# How often the faces are meshed again where they cross, and the model where cells fold.
_FACE_ROUNDS, _FOLD_ROUNDS = 10, 3
# How often Gmsh may fail on a face. Each time it halves the segments of the rim so often.
_FACE_FAILURES, _HALVINGS = 3, 4
# Each round asks for this share of the size that was too large.
_SHRINK = 0.6
# Drawing back is harmless if it moves no more than this share of the volume. Beyond so many
# cells the share grows with them, as does the cost of another round.
_HARMLESS, _CHEAP = 1e-5, 2000
# No round follows one with this many facets more than twice those of the first.
_MORE_FACETS = 12_000

# For each of the `WAYS`: Gmsh's algorithms, and whether to use Netgen's optimiser, which may crash.
_WAYS: tuple[tuple[dict[str, int], bool], ...] = (
    ({}, True),
    ({}, False),
    ({"Algorithm": 1, "Algorithm3D": 10}, True),
    ({"Algorithm": 5, "Algorithm3D": 4, "MeshSizeExtendFromBoundary": 1}, False),
)
_MOST_OPTIMISED = 200_000
_NO_SOLID = "Close the surface in the CAD program, and export it as a solid"


class Mesher:
    """The meshing of the open model.

    Attributes:
        requests: Where the cells must be smaller. What proves to be necessary is added.
        grading: The requests around small features.
        slivers: The faces that Gmsh has left empty at some time.
    """

    def __init__(self, model: OpenModel, job: Job, progress: Callable[[str, float | None], None]):
        assert job.order
        self.dim, self.order, self.progress = model.dim, job.order, progress
        self.keeps_mesh = model.is_meshed and not len(job.requests)
        algorithms, self.optimises = _WAYS[job.attempt]
        self.grading = np.empty((0, 4))
        self.slivers: set[int] = set()
        self.faces = faces_of_parts(self.dim)
        self.numbers = {tag: x.number for x in model.labels if x.dim < self.dim for tag in x.tags}
        size = job.size
        if model.is_meshed and not self.keeps_mesh:
            # The new mesh is to be no coarser than the script's own.
            own = Triangulation.from_gmsh(self.dim)
            size = float(_longest(own.points[own.cells]).max()) / 2
        self.sizes, self.requests = Sizes(self.dim, size), Requests(job.requests, self.dim)
        set_options(
            ElementOrder=1, SecondOrderIncomplete=0, HighOrderOptimize=0, MaxRetries=_HALVINGS
        )
        set_options(**algorithms)

    def run(self) -> CurvedCells:
        """Make valid cells, or raise a MeshingError."""
        if self.keeps_mesh:
            gmsh.model.mesh.setOrder(1)
            return self._curved(self._triangulation(self.dim))[0]
        self.sizes.check()
        if not self.sizes.is_scripted:
            self.progress("meshing the curves", self._patience())
            self.sizes.apply(Requests(self.grading, self.dim))
            if not _generate(1):
                self.grading = self.sizes.grading()
        tried: list[tuple[float, CurvedCells, Requests]] = []
        for _ in range(_FOLD_ROUNDS):
            try:
                straight = self._straight()
            except MeshingError:
                if not tried:
                    raise
                break
            cells, folded = self._curved(straight)
            tried.append((_loss(cells), cells, self.requests))
            if tried[-1][0] <= _HARMLESS * max(1, len(straight.cells) / _CHEAP):
                break
            self.requests += _requests_at_folds(cells, folded)
        _, cells, self.requests = min(tried, key=lambda entry: entry[0])
        return cells

    def _straight(self) -> Triangulation:
        self._mesh_faces()
        if self.dim == 3:
            self.progress("meshing the solids", self._patience())
            if fault := _generate(3):
                raise MeshingError(self._located(*fault))
            count = gmsh.option.getNumber("Mesh.NbTetrahedra")
            is_curved = self.order > 1 and not all(is_straight(2, face) for face in self.faces)
            # Netgen's optimiser gets stuck on slivers.
            if self.optimises and is_curved and not self.slivers and count <= _MOST_OPTIMISED:
                self.progress("improving the cells", 10 + 3e-3 * count)
                # This removes the flat tetrahedra along a surface, which are the first to fold.
                gmsh.model.mesh.optimize("Netgen")
        self.progress("checking the cells", None)
        mesh = self._triangulation(self.dim)
        corners = mesh.points[mesh.cells]
        is_flat = np.abs(mesh.determinants()) <= 1e-12 * _longest(corners) ** self.dim
        if self.dim == 3 and is_flat.any():
            raise MeshingError(f"a cell near {place(corners[is_flat][0].mean(axis=0))} is flat")
        return mesh

    def _patience(self) -> float | None:
        """CPU seconds after which Gmsh is taken to be stuck: many times what it should need."""
        if self.sizes.is_scripted:
            return None
        cells = self.sizes.count() + 10 * len(self.requests.rows)
        return 60 + len(self.faces) / 2 + 1e-3 * cells

    def _mesh_faces(self) -> None:
        most, failures = np.inf, 0
        for _ in range(_FACE_ROUNDS):
            self.progress("meshing the faces", self._patience())
            gmsh.model.mesh.clear()
            self.sizes.apply(self.requests + self.grading)
            if self.slivers and not _generate(1):
                for face in sorted(self.slivers):
                    align_rims(face)
                set_options(MeshOnlyEmpty=1)
            fault = _generate(2)
            if self.dim == 2 and not fault:
                return
            mesh = self._triangulation(2)
            segments, facets = mesh.simplices[1:]
            most = min(most, 2 * len(facets.tags) + _MORE_FACETS)
            if fault:
                error = MeshingError(self._located(*fault))
                if empty := {face for _, face in fault[1]} - self.slivers:
                    self.slivers |= empty
                    continue
                rims = [c for face in fault[1] for c in gmsh.model.getAdjacencies(*face)[1]]
                failures += 1
                culprits, dim = segments[np.isin(segments.tags, rims)], 1
            else:
                culprits, dim = facets[crossing_facets(mesh)], 2
                if not len(culprits.tags):
                    return
                faces = sorted({self.numbers.get(tag, tag) for tag in culprits.tags.tolist()})
                where = place(mesh.points[culprits.vertices[0]].mean(axis=0))
                error = CrossingError(f"the faces {faces[:6]} cross or coincide near {where}")
            bent = [tag for tag in np.unique(culprits.tags) if not is_straight(dim, tag)]
            corners = mesh.points[culprits.vertices[np.isin(culprits.tags, bent)]]
            if not len(corners) or len(facets.tags) > most or failures == _FACE_FAILURES:
                break
            self.requests += _finer(corners)
        raise error

    def _located(self, reason: str, entities: list[tuple[int, int]]) -> str:
        if not entities:
            return reason
        (dim, tag), box = entities[0], np.reshape(gmsh.model.getBoundingBox(*entities[0]), (2, 3))
        name = f"the face {self.numbers.get(tag, tag)}" if dim < self.dim else "the part"
        ends = " to ".join(place(end[: self.dim]) for end in box)
        return f"{name} that reaches from {ends} got no valid cells ({reason})"

    def _triangulation(self, dim: int) -> Triangulation:
        """Gmsh's mesh, without the faces that belong to no part."""
        mesh = Triangulation.from_gmsh(dim)
        facets = mesh.simplices[self.dim - 1]
        mesh.simplices[self.dim - 1] = facets[np.isin(facets.tags, self.faces)]
        return mesh

    def _curved(self, straight: Triangulation) -> tuple[CurvedCells, np.ndarray]:
        """Valid cells on Gmsh's present mesh, and which of them had to be drawn back."""
        self.progress(f"curving {len(straight.cells):,} cells", None)
        if self.dim == 2:
            check_plane(straight.points[np.unique(straight.cells)], _NO_SOLID)
        straight.orient()
        boundary = BoundaryMaps.of(straight, max(5, self.order + 2))
        cells = CurvedCells.of(straight, boundary, self.order if boundary.is_curved() else 1)
        curved_mesh.untangle(cells.curved)
        if (folded := cells.curved.folded()).any():
            curved_mesh.force(cells.curved)
        return cells, folded


def _generate(dim: int) -> tuple[str, list[tuple[int, int]]] | None:
    """Make straight cells, or say why not and on which entities."""
    # An error that is raised while meshing leaves Gmsh locked.
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    gmsh.model.mesh.generate(dim)
    log = gmsh.logger.get()
    gmsh.logger.stop()
    gmsh.option.setNumber("General.AbortOnError", 2)
    errors = [line.removeprefix("Error: ").strip() for line in log if line.startswith("Error")]
    entities = [
        e for e in gmsh.model.getEntities(dim) if not len(gmsh.model.mesh.getElementTypes(*e))
    ]
    return (errors[0] if errors else "it is empty", entities) if errors or entities else None


def _longest(corners: np.ndarray) -> np.ndarray:
    ends = corners[:, modes.pairs(corners.shape[1] - 1)]
    return np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).max(axis=1)


def _finer(corners: np.ndarray) -> np.ndarray:
    """Requests for smaller simplices in place of these."""
    return np.column_stack([corners.mean(axis=1), _SHRINK**1.5 * _longest(corners)])


def _requests_at_folds(cells: CurvedCells, folded: np.ndarray) -> np.ndarray:
    """Requests for shorter edges in place of the most curved one of each folded cell."""
    mesh, dim = cells.curved, cells.straight.dim
    ends = modes.pairs(dim)
    middles = np.eye(dim + 1)[ends].mean(axis=1)
    rises = (
        modes.basis(mesh.order, middles)[:, dim + 1 :] @ cells.placed[mesh.cells[folded, dim + 1 :]]
    )
    chosen = ends[np.linalg.norm(rises, axis=2).argmax(axis=1)]
    return _finer(
        cells.straight.points[np.take_along_axis(cells.straight.cells[folded], chosen, 1)]
    )


def _loss(cells: CurvedCells) -> float:
    """Roughly the share of the volume that drawing back has moved."""
    dim, order = cells.straight.dim, cells.curved.order
    moves = modes.at_nodes(dim - 1, order, 5) @ cells.drawn_back()[cells.facets]
    corners = cells.placed[cells.facets[:, :dim]]
    spans = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT)))
    moved = dim * sizes @ np.linalg.norm(moves, axis=2).mean(axis=1)
    return float(moved / cells.straight.determinants().sum())
