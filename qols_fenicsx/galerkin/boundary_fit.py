"""The trace of the trial space that is nearest to the Dirichlet data, in the dual norm.

The norm is the reduced one of `split_norms`: min ‖w‖² + ∮ a κ (r - w)² over the linear w. The
trial space holds every w, so at the minimum over both, w is zero. What remains is a projection on
the boundary alone, whose matrix is as well conditioned as a mass matrix.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from math import comb

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.galerkin.weak_form import Dirichlet, WeakForm, vector_at
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.branches import vertex_sets
from qols_fenicsx.mesh.labelled import measures
from qols_fenicsx.parallel import total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import lagrange, legendre, multi_indices, nodes
from qols_fenicsx.quadrature.points import Points, Rule, gauss, is_varying, times
from qols_fenicsx.spaces.lagrange import Contribution, LagrangeSpace, facet_nodes
from qols_fenicsx.spaces.norms import WAVE_NUMBER

# Directions that differ by less than the root of this are one direction.
_SAME = 1e-7
# Under a constraint on the volume, a mismatch in a facet's mean is a leak, and counts so much more.
_LEAK = 300.0


class _Facets:
    """The facets of one condition, with the weight of each Legendre moment on each."""

    def __init__(self, form: WeakForm, space: LagrangeSpace, condition: Dirichlet):
        frames, sides, degree = space.frames, condition.part.sides, space.degree
        dim, labelled = frames.dim - 1, frames.labelled
        centres = Points(frames, gauss(dim, 1), sides)
        self.cells, self.nodes = centres.cells, space.side_nodes(centres)
        self.moments_of_basis = _moments_of_basis(dim, degree)
        at_nodes = form.projectors(Points(frames, Rule(nodes(dim, degree), np.ones(1)), sides))
        self.projectors = at_nodes.transpose(2, 3, 0, 1)

        areas = measures(labelled.side_points(sides))[:, None]
        degrees = np.repeat(range(degree + 2), [comb(j + dim - 1, j) for j in range(degree + 2)])
        waves = WAVE_NUMBER * (degrees + 1) / areas ** (1 / dim)
        a, c = (m[self.cells, None] for m in (form.law.moduli.shear, form.law.moduli.reaction))
        self.weights = areas * np.sqrt((a * waves) ** 2 + a * c)
        if form.constraint is not None:
            self.weights[:, 0] *= _LEAK

    def held(self, values: np.ndarray) -> np.ndarray:
        """Q times some values at the nodes, as (side, node, component)."""
        return np.einsum("...ab,...b->...a", self.projectors, values)

    def mismatch(self, values: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The moments of Q h, less those of Q u, as (side, moment, component)."""
        own = self.held(values[self.nodes])
        gap = data - self.moments_of_basis @ (own - own[:, :1])
        gap[:, :1] -= own[:, :1]
        return gap

    def loads(self, moments: np.ndarray) -> Contribution:
        """The products of a function with the trial basis, in the weighted norm."""
        return self.nodes, self.held(self.moments_of_basis.T @ (self.weights[..., None] * moments))

    def matrices(self) -> Contribution:
        """The Gram matrices of the trial basis."""
        table = self.moments_of_basis
        scalar = (table.T * self.weights[:, None]) @ table
        products = np.einsum("niab,njbc->niajc", self.projectors, self.projectors)
        return self.nodes, scalar[:, :, None, :, None] * products


class BoundaryFit:
    """The Dirichlet conditions of a weak form on a Lagrange space.

    Attributes:
        held: The local nodes that have a condition.
        projectors: For each of those, the projector onto the directions that are held.
    """

    def __init__(self, workspace: Workspace, form: WeakForm, space: LagrangeSpace):
        self._workspace, self._space, width = workspace, space, space.components
        self._facets = [_Facets(form, space, condition) for condition in form.dirichlet]
        spread = (
            (f.nodes, np.broadcast_to(f.projectors, (*f.nodes.shape, width, width)))
            for f in self._facets
        )
        sums = space.summed(spread, width**2).reshape(-1, width, width)
        self.held = np.flatnonzero(sums.any(axis=(1, 2)))
        self._slots = np.full(len(sums), -1)
        self._slots[self.held] = np.arange(len(self.held))
        values, vectors = np.linalg.eigh(sums[self.held])
        is_held = values > _SAME * values[:, -1:]
        self.projectors = (vectors * is_held[:, None]) @ vectors.mT
        self.projectors[is_held.all(axis=1)] = np.eye(width)
        self._inverses = (vectors / np.where(is_held, values, np.inf)[:, None]) @ vectors.mT

    def projectors_at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of local nodes have a condition, and the projectors at those rows' nodes."""
        touched = np.flatnonzero((self._slots[rows] >= 0).any(axis=1))
        slots = self._slots[rows[touched]]
        return touched, self.projectors[slots] * (slots >= 0)[..., None, None]

    def free_part(self, values: np.ndarray) -> np.ndarray:
        """Take the directions that are held out of this rank's unknowns, in place."""
        rows, count = values.reshape(-1, self._space.components), self._owned_count
        own = self.held[:count]
        rows[own] -= np.einsum("nij,nj->ni", self.projectors[:count], rows[own])
        return values

    def free_projector(self) -> PETSc.Mat:
        """The matrix of `free_part`."""
        return self._space.matrix(self._workspace, [blocks := self._free_blocks()], blocks[0])

    def _free_blocks(self) -> Contribution:
        space, count = self._space, self._owned_count
        free = np.tile(np.eye(space.components), (space.owned, 1, 1))
        free[self.held[:count]] -= self.projectors[:count]
        return np.arange(space.owned, dtype=np.int32)[:, None], free

    def __call__(self, form: WeakForm) -> tuple[np.ndarray, np.ndarray]:
        """The fit at the local nodes, and the squared norm of its residual on each cell.

        Args:
            form: A weak form whose conditions hold the same directions of the same nodes.
        """
        space, comm = self._space, self._workspace.comm
        facets = [_Facets(form, space, condition) for condition in form.dirichlet]
        pairs = list(zip(facets, self._moments(form), strict=True))

        # Any start will do, but this one is exact if the trial space holds the data.
        to_nodes = legendre(space.frames.dim - 1, space.degree + 1)(
            nodes(space.frames.dim - 1, space.degree)
        )[0].T
        given = ((f.nodes, f.held(to_nodes @ h)) for f, h in pairs)
        values = space.summed(given, space.components)
        values[self.held] = np.einsum("nij,nj->ni", self._inverses, values[self.held])

        def squares() -> np.ndarray:
            result = np.zeros(len(space.frames))
            for f, h in pairs:
                local = np.einsum("nm,nmc->n", f.weights, f.mismatch(values, h) ** 2)
                result += np.bincount(f.cells, local, len(result))
            return result

        size = total(comm, [np.einsum("nm,nmc->", f.weights, h**2) for f, h in pairs])
        if total(comm, squares()) <= 1e-28 * size:
            return self._interpolated_at_joints(form, values), np.zeros(len(space.frames))
        loads = space.summed((f.loads(f.mismatch(values, h)) for f, h in pairs), space.components)
        values += space.values(space.function(self._solve(loads[: space.owned].ravel())))
        return self._interpolated_at_joints(form, values), squares()

    def _interpolated_at_joints(self, form: WeakForm, values: np.ndarray) -> np.ndarray:
        """Give the nodes on joints the data's own values, in place.

        Two fits would differ there though the data agree, and a good conductor makes that costly.
        """
        space, frames = self._space, self._space.frames
        if frames.joints is None:
            return values
        sets, given = vertex_sets(multi_indices(frames.dim, space.degree)), []
        points = Rule(nodes(frames.dim - 1, space.degree), np.ones(1))
        for part, _ in form.dirichlet:
            at = Points(frames, points, part.sides)
            own, data = facet_nodes(frames.dim, space.degree)[at.facets], at.data(part.value)
            counts = (frames.joints.branches[at.cells[:, None], sets[own]] > 0) & np.isfinite(data)
            given.append((space.side_nodes(at), np.stack([np.where(counts, data, 0), counts], 2)))
        sums, counts = space.summed(given, 2).T
        values[counts > 0, 0] = sums[counts > 0] / counts[counts > 0]
        return values

    @property
    def _owned_count(self) -> int:
        return int(np.searchsorted(self.held, self._space.owned))

    def _moments(self, form: WeakForm) -> Iterator[np.ndarray]:
        """The Legendre moments of each condition's Q h, as (side, moment, component)."""
        frames, degree = self._space.frames, self._space.degree + 1
        basis = legendre(frames.dim - 1, degree)
        for part, projector in form.dirichlet:
            # The data get spare degrees, which cost little on the boundary.
            spare = (12 if frames.dim == 2 else 5) * is_varying(part.value)
            at = Points(frames, gauss(frames.dim - 1, 2 * degree + spare), part.sides)
            data = vector_at(at, part.value)
            if projector is not None:
                data = times(form.projectors(at), data)
            first = data[..., :1]
            moments = np.stack([at.moments(basis, row[None]) for row in data - first], axis=2)
            moments[:, 0] += first[..., 0].T
            yield moments

    @cached_property
    def _ksp(self) -> PETSc.KSP:
        workspace, space = self._workspace, self._space
        # The identity stands in the directions that are free.
        parts = [*(f.matrices() for f in self._facets), self._free_blocks()]
        matrix = space.matrix(workspace, parts, np.concatenate([f.nodes for f in self._facets]))
        ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-11, atol=0, max_it=5000)
        workspace.keep(ksp.getPC()).setType(PETSc.PC.Type.JACOBI)
        return ksp

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        change = self._workspace.applying(self._ksp.solve, len(loads), len(loads))(loads)
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError("The fit of the Dirichlet data did not converge.")
        return change - self.free_part(change.copy())


@cache
def _moments_of_basis(dim: int, degree: int) -> np.ndarray:
    """The Legendre moments of a facet's Lagrange basis, up to one degree more than it has."""
    rule = gauss(dim, 2 * degree + 2)
    tests = legendre(dim, degree + 1)(rule.points)[0] * rule.weights
    return tests @ lagrange(dim, degree)(rule.points)[0].T
