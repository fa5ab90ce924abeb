"""A Lagrange space seen from the frames of its cells, and assembly into it."""

from collections.abc import Iterable
from functools import cache, cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy.sparse import csr_array

from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import (
    Frames,
    alike,
    barycentric,
    lagrange,
    legendre,
    multi_indices,
)
from qols_fenicsx.quadrature.points import Points
from qols_fenicsx.spaces.cut_space import CutSpace, cut_space

# The local numbers of some nodes, as (entities, nodes), and an array for each row of them.
type Contribution = tuple[np.ndarray, np.ndarray]


class LagrangeSpace:
    """Continuous piecewise polynomials. Their values are arrays of (local node, component).

    If the frames have joints, the functions are scalars that may jump there.

    Attributes:
        space: The DOLFINx space.
        nodes: The local number of each node of each frame.
        twins: For each side of a joint, the nodes of the other side; or None.
    """

    def __init__(self, frames: Frames, degree: int, shape: tuple[int, ...]):
        self.frames, self.degree = frames, degree
        self.twins: np.ndarray | None = None
        if frames.joints is None:
            self.space = frames.labelled.space(("P", degree, shape) if shape else ("P", degree))
        else:
            assert not shape
            self.space = cut = frames.labelled.kept((frames.joints, degree), self._cut)
            self.twins = cut.twins
        self._map, self.components = self.space.dofmap.index_map, self.space.dofmap.bs
        self.owned, indices = self._map.size_local, multi_indices(frames.dim, degree)
        self.nodes = np.empty((len(frames), len(indices)), dtype=np.int32)
        own = self.space.dofmap.list[: len(frames)]
        for places, cells in alike(frames.places):
            self.nodes[cells] = own[cells][:, _positions(indices[:, places], indices)]

    def _cut(self) -> CutSpace:
        frames, joints = self.frames, self.frames.joints
        assert joints is not None
        indices = multi_indices(frames.dim, self.degree)
        names = frames.node_names(indices)
        twins = joints.opposite(_on_joints(frames, names))
        ordered = np.empty_like(names)
        for places, cells in alike(frames.places):
            ordered[cells] = names[cells][:, np.argsort(_positions(indices[:, places], indices))]
        return cut_space(frames.labelled, joints, self.degree, ordered, twins)

    def joint_nodes(self, at: Points) -> np.ndarray:
        """The nodes of some sides of joints, followed by those of the other sides."""
        assert self.frames.joints is not None and self.twins is not None
        return np.hstack([self.side_nodes(at), self.twins[self.frames.joints.rows(at.entities)]])

    def side_nodes(self, at: Points) -> np.ndarray:
        """The nodes of some sides, in the order of the Lagrange basis on a facet."""
        return self.nodes[at.cells[:, None], facet_nodes(self.frames.dim, self.degree)[at.facets]]

    def polynomials(self, values: np.ndarray) -> np.ndarray:
        """Values at the local nodes as (component, cell, node)."""
        return values.T[:, self.nodes]

    def function(self, owned: np.ndarray, name: str | None = None) -> fem.Function:
        """The function with these values of this rank's unknowns."""
        function = fem.Function(self.space, name=name)
        function.x.array[: owned.size] = owned.ravel()
        function.x.scatter_forward()
        return function

    def unknowns(self, function: fem.Function) -> np.ndarray:
        """This rank's unknowns of a Lagrange function, which may be of a lower degree."""
        # With joints, the element does not tell this space from a discontinuous one.
        if self.twins is None and function.ufl_element() == self.space.ufl_element():
            return function.x.array[: self.owned * self.components].copy()
        raised = self.frames.raised(self.frames.polynomials(function), self.degree)
        rows = np.moveaxis(raised.reshape(self.components, *self.nodes.shape), 0, -1)
        sums, counts = (
            self.summed([(self.nodes, r)], r.shape[2]) for r in (rows, rows[..., :1] ** 0)
        )
        return (sums[: self.owned] / counts[: self.owned]).ravel()

    def values(self, function: fem.Function) -> np.ndarray:
        """A view of a function's values at the local nodes."""
        return function.x.array.reshape(-1, self.components)

    def summed(self, contributions: Iterable[Contribution], width: int) -> np.ndarray:
        """For each local node, the sum over all ranks of arrays of (entity, node, width)."""
        vector = la.vector(self._map, width)
        sums = vector.array.reshape(-1, width)
        for nodes, rows in contributions:
            for column, values in zip(sums.T, rows.reshape(nodes.size, width).T, strict=True):
                column += np.bincount(nodes.ravel(), values, len(sums))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return sums.copy()

    def matrix(
        self,
        workspace: Workspace,
        contributions: Iterable[Contribution],
        pattern: np.ndarray | None = None,
        kind: str = "aij",
    ) -> PETSc.Mat:
        """The sum of local matrices, each shaped (node, component, node, component).

        Args:
            workspace: The owner of the result.
            contributions: The matrices.
            pattern: Rows of nodes that couple. By default they are the cells and the joints.
            kind: PETSc's format: single entries, blocks ("baij"), or the upper ones ("sbaij").
        """
        size, width = self.owned * self.components, self.components
        counts = self._couplings(self._pattern() if pattern is None else pattern)
        matrix = workspace.keep(PETSc.Mat().create(workspace.comm))
        matrix.setSizes([(size, None)] * 2, bsize=width)
        matrix.setType(kind)
        rows = width if kind == "aij" else 1
        matrix.setPreallocationNNZ(tuple(np.repeat(rows * counts.T, rows, axis=1)))
        # Preallocation sets this only on ranks that own rows, and assembly hangs if ranks differ.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        if kind == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        for nodes, local in contributions:
            if len(nodes):
                numbers = self.numbers[nodes]
                matrix.setValuesBlockedRCV(numbers, numbers, local.reshape(len(nodes), -1), True)
        matrix.assemble()
        return matrix

    @cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each local node."""
        return np.r_[slice(*self._map.local_range), self._map.ghosts].astype(PETSc.IntType)

    def _pattern(self) -> np.ndarray:
        if self.twins is None:
            return self.nodes
        parts = self.nodes, np.hstack([_on_joints(self.frames, self.nodes), self.twins])
        columns = np.arange(max(part.shape[1] for part in parts))
        return np.concatenate([part[:, columns % part.shape[1]] for part in parts])

    def _couplings(self, rows: np.ndarray) -> np.ndarray:
        """For each owned node, bounds on how many nodes it couples to, on its rank and off it."""
        size, starts = len(self.numbers), np.arange(len(rows) + 1, dtype=np.int32) * rows.shape[1]
        incidence = csr_array((np.ones(rows.size, bool), rows.ravel(), starts), (len(rows), size))
        links = incidence.T.tocsr() @ incidence
        every = np.diff(links.indptr) + 1
        away = np.diff(links[:, self.owned :].indptr) if size > self.owned else 0 * every
        counts = np.column_stack([every - away, away])
        counts[self.owned :] = every[self.owned :, None]
        counts = self.summed([(np.arange(size), counts)], 2)[: self.owned]
        limits = self.owned, self._map.size_global - self.owned
        return np.minimum(counts, limits).astype(PETSc.IntType)


class Jump:
    """On each side of the joints, some piecewise polynomials less those on the other side.

    Making one is collective. The nodal values are subtracted, so a large offset does not spoil it.
    """

    def __init__(self, frames: Frames, polynomials: np.ndarray):
        assert frames.joints is not None
        self._joints, self._basis = (
            frames.joints,
            lagrange(frames.dim - 1, frames.degree(polynomials)),
        )
        self._nodal = frames.joints.difference(_on_joints(frames, polynomials))

    def __call__(self, at: Points) -> np.ndarray:
        """The values on some of those sides."""
        rows = self._nodal[self._joints.rows(at.entities)]
        return at.combined(self._basis, rows, intrinsic=True)[0]


def _on_joints(frames: Frames, rows: np.ndarray) -> np.ndarray:
    """For each side of a joint, its entries of an array of (cell, node)."""
    assert frames.joints is not None
    on_facets = facet_nodes(frames.dim, frames.degree(rows))
    return rows[frames.joints.cells[:, None], on_facets[frames.joints.facets]]


@cache
def facet_nodes(dim: int, degree: int) -> np.ndarray:
    """For each facet of a frame, the frame's nodes on it."""
    own, every = multi_indices(dim - 1, degree), multi_indices(dim, degree)
    return np.array([_positions(np.insert(own, i, 0, axis=1), every) for i in range(dim + 1)])


def _positions(wanted: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (wanted[:, None] == rows).all(axis=2).argmax(axis=1)


def from_moments(frames: Frames, moments: np.ndarray, name: str) -> fem.Function:
    """The discontinuous function with these Legendre moments, given as (*shape, cell, moment)."""
    degree, shape = frames.degree(moments), moments.shape[:-2]
    space = frames.labelled.space(("DG", degree, shape) if shape else ("DG", degree))
    function, points = fem.Function(space, name=name), space.element.interpolation_points
    rows, nodes = function.x.array.reshape(-1, space.dofmap.bs), space.dofmap.list[: len(frames)]
    flat = moments.reshape(space.dofmap.bs, *moments.shape[-2:])
    for places, cells in alike(frames.places):
        table = legendre(frames.dim, degree)(barycentric(points)[:, np.argsort(places)])[0]
        rows[nodes[cells]] = np.moveaxis(flat[:, cells] @ table, 0, -1)
    function.x.scatter_forward()
    return function
