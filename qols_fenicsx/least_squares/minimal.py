"""Minimal test spaces: the balance of a symmetric, coercive problem, tested by the trial space.

Whatever the boundary values are, the interior can then make that residual zero. So the minimiser
is found in two steps: the fit of the Dirichlet data in their dual norm, and one positive definite
solve. Where the trial space holds those data, it is Galerkin's solution.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.forms.boundary import Part
from qols_fenicsx.forms.carrying import terminals_of
from qols_fenicsx.forms.frames import Basis, Frames, lagrange, legendre
from qols_fenicsx.forms.points import Points, gauss, is_varying
from qols_fenicsx.least_squares.assembly import Snapshots
from qols_fenicsx.least_squares.boundary_fit import BoundaryFit
from qols_fenicsx.least_squares.bubble_estimator import BubbleEstimator
from qols_fenicsx.least_squares.residuals import NotFiniteError
from qols_fenicsx.least_squares.stiffness import cell_matrices, side_matrices
from qols_fenicsx.least_squares.weak_form import WeakForm, gradient_at
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.solvers.saddle_point import SaddlePoint
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.lagrange import Contribution, LagrangeSpace, from_moments
from qols_fenicsx.spaces.nullspace import Nullspace


class MinimalDiscretisation:
    """The stiffness matrix of a weak form, with the directions that are held taken out.

    Attributes:
        system: The matrix, as a saddle point with no test unknowns and the opposite sign.
        test_meshes: The trial mesh, under the name of each residual.
    """

    def __init__(self, form: WeakForm, degree: int, workspace: Workspace):
        labelled = form.hierarchy.labelled
        self.frames = frames = Frames(labelled)
        self.space = space = LagrangeSpace(frames, degree, form.shape)
        self.fit = BoundaryFit(workspace, form, space)
        self.estimator = BubbleEstimator(form, frames, degree)
        self._cells: dict[bool, list[Points]] = {}
        self._snapshots = Snapshots(labelled.comm)
        self._snapshots.add(terminals_of([*form.coefficients, *(p.value for p in form.robin)]))

        block = Block(workspace, labelled, space.space, form.energy)
        block.adopt(space.matrix(workspace, self._constrained(self._matrices(form))))
        kernel = {"u": Nullspace(form.hierarchy, block, form.nullspace)} if form.nullspace else {}
        self.system = SaddlePoint(
            workspace, {}, {}, {"u": block}, {("u", "u"): block.matrix}, kernel
        )
        if anywhere(labelled.comm, ~np.isfinite(self.system.diagonal("u"))):
            raise NotFiniteError
        names = ["balance", "dirichlet"][: 1 + bool(form.dirichlet)]
        self.test_meshes: dict[str, LabelledMesh] = dict.fromkeys(names, labelled)

    def is_stale(self) -> bool:
        """Whether data in the matrix have changed since it was assembled."""
        return self._snapshots.has_changed()

    def cells(self, data: Iterable[ufl.core.expr.Expr | None]) -> list[Points]:
        """Rules on the straight cells and on the curved ones, for integrands with these data."""
        frames, varies = self.frames, any(map(is_varying, data))
        if varies not in self._cells:
            kinds = [
                k for k in (False, True) if anywhere(frames.labelled.comm, frames.is_bent == k)
            ]
            self._cells[varies] = [
                Points(
                    frames,
                    gauss(frames.dim, self._rule_degree(is_bent, varies)),
                    np.flatnonzero(frames.is_bent == is_bent),
                )
                for is_bent in kinds
            ]
            for at in self._cells[varies]:
                _ = at.inverse, at.volume  # All later copies share these.
        return [at.unsampled() for at in self._cells[varies]]

    def sides(self, part: Part) -> Points:
        """A rule on the sides of a part."""
        degree = self._rule_degree(self.frames.labelled.is_curved, is_varying(part.value))
        return Points(self.frames, gauss(self.frames.dim - 1, degree + 2), part.sides)

    def _rule_degree(self, is_bent: bool, varies: bool) -> int:
        degree, dim = self.space.degree, self.frames.dim
        order = self.frames.labelled.mesh.geometry.cmaps[0].degree if is_bent else 1
        spare = max(2 * order - 4, (4 if dim == 2 else 2) * varies, 0)
        return max(2 * degree, degree + dim - 1) + spare

    def _matrices(self, form: WeakForm) -> Iterator[Contribution]:
        for at in self.cells(form.coefficients):
            yield from cell_matrices(form, self.space, at)
        for part in form.robin:
            at = self.sides(part)
            yield side_matrices(self.space, at, part.share * at.measure * at.data(part.value))

    def _constrained(self, contributions: Iterable[Contribution]) -> Iterator[Contribution]:
        """The matrices on the free directions, with the mean diagonal in the others."""
        held, width = self.fit.projectors, self.space.components
        slots = np.full(len(self.space.numbers), -1)
        slots[self.fit.held] = np.arange(len(held))
        table = np.concatenate([held, np.zeros((1, width, width))])
        for nodes, local in contributions:
            touched = np.flatnonzero((slots[nodes] >= 0).any(axis=1))
            own, fixed = local[touched], table[slots[nodes[touched]]]
            diagonal = np.einsum("niaia->ni", own) / width
            for _ in range(2):
                rows = own.reshape(*fixed.shape[:3], nodes.shape[1] * width)
                own = (rows - fixed @ rows).reshape(own.shape).transpose(0, 3, 4, 1, 2).copy()
            blocks = np.einsum("niaib->niab", own)
            blocks += diagonal[..., None, None] * fixed
            local[touched] = own
            yield nodes, local


class MinimalResiduals:
    """The residuals of a weak form with the operator of a discretisation, at given unknowns.

    The unknowns are the values of u, less the fit of the Dirichlet data.
    """

    def __init__(self, discrete: MinimalDiscretisation, form: WeakForm):
        self._discrete, self._form, self._space = discrete, form, discrete.space
        self._cells = discrete.cells([*form.coefficients, *form.loads[:2]])
        self._inflow = [(part, discrete.sides(part)) for part in form.loads.inflow.parts]
        self._robin = [(part, discrete.sides(part)) for part in form.robin]
        self._lift, self._misfit = discrete.fit(form)

    def start(self, guess: Mapping[str, fem.Function]) -> np.ndarray:
        """The unknowns that are nearest to a guess."""
        x = np.zeros(self._discrete.system.size)
        if "u" in guess:
            x[:] = guess["u"].x.array[: len(x)]
        return self._discrete.fit.free_part(x)

    def right_hand_side(self, x: np.ndarray) -> np.ndarray:
        """The residual at the trial functions that vanish where u is given.

        It is integrated anew, since a product with the matrix would lose the digits of a solution
        with a large offset.
        """
        space, dim = self._space, self._space.frames.dim
        bases = lagrange(dim, space.degree), lagrange(dim, space.degree, gradient=True)
        local = (
            (space.side_nodes(at) if at.on_sides else space.nodes[at.cells], moments)
            for at, moments in self._tested(x, *bases, lagrange(dim - 1, space.degree))
        )
        b = space.summed(local, space.components)[: space.owned].ravel()
        if anywhere(space.frames.labelled.comm, ~np.isfinite(b)):
            raise NotFiniteError
        return self._discrete.fit.free_part(b)

    def estimate(self, x: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """The estimator, and its square on each owned cell."""
        estimator, frames = self._discrete.estimator, self._space.frames
        basis = estimator.basis
        residual = np.zeros((len(frames), basis.energies.shape[2], self._space.components))
        for at, moments in self._tested(x, basis.values, basis.slopes, basis.traces):
            if at.on_sides:
                estimator.on_facets(residual)[at.cells, at.facets] += moments
            else:
                residual[at.cells] = moments
        squares = estimator(residual) + self._misfit
        if not np.isfinite(square := total(frames.labelled.comm, squares)):
            raise NotFiniteError
        return float(np.sqrt(square)), squares

    def dual_indicators(self, x: np.ndarray, b: np.ndarray) -> float:
        """Nothing, since `estimate` has all the indicators."""
        return 0.0

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """u, and the unknowns of a mixed formulation as their projections on each cell."""
        frames, u = self._space.frames, self._function(x)
        basis, fields = legendre(frames.dim, self._space.degree - 1), {}
        size = basis(np.eye(frames.dim + 1)).shape[1]
        for name, expression in self._form.eliminated(u).items():
            moments = np.empty((*expression.ufl_shape, len(frames), size))
            for at in self._cells:
                values = at.unsampled().data(expression)
                moments[..., at.cells, :] = at.moments(basis, values[None])
            fields[name] = from_moments(frames, moments, name)
        return fields | {"u": u}

    def _function(self, x: np.ndarray) -> fem.Function:
        u = self._space.function(self._discrete.fit.free_part(x.copy()), "u")
        self._space.values(u)[:] += self._lift
        return u

    def _tested(
        self, x: np.ndarray, values: Basis, slopes: Basis, traces: Basis
    ) -> Iterator[tuple[Points, np.ndarray]]:
        """The residual's parts on cells and sides, as (entity, test function, component)."""
        form, space = self._form, self._space
        u = space.polynomials(space.values(self._function(x)))
        loads = form.loads

        def tested(at: Points, basis: Basis, densities: np.ndarray) -> np.ndarray:
            return np.stack([at.moments(basis, row) for row in densities], axis=2)

        for at in self._cells:
            flux = form.flux(at, gradient_at(at, u)) + form.source_flux(at, loads)
            moments = -tested(
                at, slopes, np.einsum("ij...,cj...->ci...", at.volume * at.inverse, flux)
            )
            if loads.source is not None or form.energy.value is not None:
                load = form.vector(at, loads.source)
                if form.energy.value is not None:
                    load = load - at.data(ufl.as_ufl(form.energy.value)) * at.value(u)
                moments += tested(at, values, (at.volume * load)[:, None])
            yield at, moments
        for part, at in self._inflow:
            density = part.share * at.measure * form.vector(at, part.value)
            yield at, tested(at, traces, density[:, None])
        for part, at in self._robin:
            density = part.share * at.measure * at.data(part.value) * at.value(u)
            yield at, -tested(at, traces, density[:, None])
