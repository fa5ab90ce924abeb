"""Minimal test spaces: the balance of a symmetric, coercive problem, tested by the trial space.

Whatever the boundary values are, the interior can then make that residual zero. So the minimiser
is found in two steps: the fit of the Dirichlet data in their dual norm, and one positive definite
solve. Where the trial space holds those data, it is Galerkin's solution. Under a constraint on the
volume, the minimal pair is Taylor and Hood's, and the solve is a saddle point.
"""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.data.snapshots import Snapshots
from qols_fenicsx.data.transfer import terminals_of
from qols_fenicsx.engine.engine import NotFiniteError
from qols_fenicsx.galerkin import sliding
from qols_fenicsx.galerkin.boundary_fit import BoundaryFit
from qols_fenicsx.galerkin.bubble_estimator import BubbleEstimator
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.stiffness import (
    dilatation_matrices,
    mass_matrices,
    stiffness_block,
)
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, TestFunctions, WeakResidual
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import lagrange, legendre, nodes
from qols_fenicsx.quadrature.points import Points
from qols_fenicsx.spaces.lagrange import LagrangeSpace, from_moments
from qols_fenicsx.spaces.nullspace import Nullspace
from qols_fenicsx.spaces.pressure import PressureSpace


class GalerkinMatrices:
    """The matrices of a weak form, with the directions that are held taken out.

    Attributes:
        system: The matrix of u, with the blocks of any pressure.
        test_meshes: The trial mesh, under the name of each residual.
    """

    def __init__(self, form: WeakForm, degree: int, workspace: Workspace):
        labelled = form.hierarchy.labelled
        self.frames = frames = form.frames
        self.space = space = LagrangeSpace(frames, degree, form.shape)
        self.quadrature = Quadrature(frames, degree)
        self.fit = BoundaryFit(workspace, form, space)
        self.estimator = BubbleEstimator(form, degree)
        self.pressures: PressureSpace | None = None
        self._snapshots = Snapshots(labelled.comm)
        on_facets = (part.value for part in (form.law.robin | form.law.contact).parts)
        self._snapshots.add(terminals_of([*form.coefficients, *on_facets]))

        block = stiffness_block(workspace, form, space, self.quadrature, self.fit)
        self.system = BlockSystem(workspace, {"u": block}, {("u", "u"): block.matrix}, {})
        if anywhere(labelled.comm, ~np.isfinite(self.system.diagonal("u"))):
            raise NotFiniteError
        if form.nullspace:
            self.system.nullspaces["u"] = Nullspace.of_fields(
                form.hierarchy, block, form.nullspace, form.law.weight
            )
        if form.constraint is not None:
            self.system = self._with_pressure(form)
        self.test_meshes: dict[str, LabelledMesh] = dict.fromkeys(form.names.residuals, labelled)

    def is_stale(self) -> bool:
        """Whether data in the matrices have changed since they were assembled."""
        return self._snapshots.has_changed()

    def _with_pressure(self, form: WeakForm) -> BlockSystem:
        assert form.constraint is not None
        system, space, regions = self.system, self.space, form.constraint.regions
        self.pressures = pressures = PressureSpace(self.frames, space.degree - 1, regions)
        cells, workspace = self.quadrature.cells(form.coefficients), system.workspace

        def assembled(rows: np.ndarray, height: int, local: list[np.ndarray]) -> PETSc.Mat:
            entries = []
            for at, values in zip(cells, local, strict=True):
                kept = regions[at.cells] >= 0
                own = rows[at.cells[kept], :, None], pressures.numbers[at.cells[kept], None]
                entries.append(
                    (*(a.ravel() for a in np.broadcast_arrays(*own)), values[kept].ravel())
                )
            return workspace.sparse(height, pressures.size, entries)

        def mass(densities: Iterable[np.ndarray]) -> PETSc.Mat:
            pairs = zip(cells, densities, strict=True)
            local = [mass_matrices(at.rule, pressures.degree, at.volume * w) for at, w in pairs]
            return assembled(pressures.numbers, pressures.size, local)

        couplings = [-dilatation_matrices(form.law, space, at) for at in cells]
        for at, local in zip(cells, couplings, strict=True):
            sliding.add_leaks(form, space.degree, at.cells, local)
            touched, held = self.fit.projectors_at(space.nodes[at.cells])
            local[touched] -= held @ local[touched]
        block = system.trials["u"]
        pressures.matrix = mass(1 / _resistance(form, at) + form.compliance(at) for at in cells)
        entries = system.entries | {
            ("u", "pressure"): assembled(block.numbers_in(space.nodes), block.size, couplings),
            ("pressure", "pressure"): mass(-form.compliance(at) for at in cells),
        }
        if form.constraint.sealed.any():
            basis, pieces = lagrange(self.frames.dim, pressures.degree), form.hierarchy.pieces
            weight = ufl.as_ufl(form.law.weight)
            volumes = pressures.vector(
                (at.cells, at.moments(basis, (at.volume * at.data(weight))[None])) for at in cells
            )
            own = np.rint(pressures.unknowns(pieces[:, None] + 0.0 * pressures.numbers)).astype(int)
            modes = 1.0 * form.constraint.sealed[own, None]
            kernel = Nullspace(workspace.comm, own, modes, modes * volumes[:, None])
            system.nullspaces["pressure"] = kernel
        trials: dict[str, Any] = {"u": block, "pressure": pressures}
        return BlockSystem(workspace, trials, entries, system.nullspaces)


class GalerkinEquations:
    """The residuals of a weak form with the operator of a discretisation, at given unknowns.

    The unknowns are the values of u, less the fit of the Dirichlet data, and then the pressures.
    """

    def __init__(self, discrete: GalerkinMatrices, form: WeakForm):
        self._discrete, self._form, self._space = discrete, form, discrete.space
        self._residual, self._slices = (
            WeakResidual(form, discrete.quadrature),
            discrete.system.slices,
        )
        self._lift, self._misfit = discrete.fit(form)
        self._comm = discrete.frames.labelled.comm

    def start(self, guess: Mapping[str, fem.Function]) -> np.ndarray:
        """The unknowns that are nearest to a guess."""
        x, pressures = np.zeros(self._discrete.system.size), self._discrete.pressures
        if "u" in guess:
            x[self._slices["u"]] = self._discrete.fit.free_part(self._space.unknowns(guess["u"]))
        if pressures is not None and "pressure" in guess:
            polynomials = self._discrete.frames.polynomials(guess["pressure"])
            raised = self._discrete.frames.raised(polynomials, pressures.degree)
            x[self._slices["pressure"]] = pressures.unknowns(raised)
        return x

    def right_hand_side(self, x: np.ndarray) -> np.ndarray:
        """The residual at the trial functions that vanish where u is given."""
        space, pressures, state = self._space, self._discrete.pressures, self._state(x)
        b = self._discrete.fit.free_part(self._residual.vector(state, space)[: space.owned].ravel())
        if pressures is not None:
            basis = lagrange(space.frames.dim, pressures.degree)
            densities = [(at, at.volume * r) for at, r in self._residual.dilatations(state)]
            if (point := self._form.loads.point) is not None:
                densities.append((point.at, point.pressure))
            parts = ((at.cells, at.moments(basis, density[None])) for at, density in densities)
            b = np.concatenate(
                [b, pressures.vector(chain(parts, sliding.leaks(self._form, state)))]
            )
        if anywhere(self._comm, ~np.isfinite(b)):
            raise NotFiniteError
        return b

    def estimate(self, x: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """The estimator in the energy norm, and its square on each owned cell."""
        estimator, frames, state = self._discrete.estimator, self._space.frames, self._state(x)
        basis = estimator.basis
        residual = np.zeros((len(frames), basis.energies.shape[2], self._space.components))
        parts = self._residual.parts(state, TestFunctions(basis.values, basis.slopes, basis.traces))
        for at, moments in chain(parts, sliding.reactions(self._form, state, basis.traces)):
            if at.on_sides:
                estimator.on_facets(residual)[at.cells, at.facets] += moments
            else:
                residual[at.cells] += moments
        squares = estimator(residual) + self._misfit
        for at, change in self._residual.dilatations(state) if self._discrete.pressures else ():
            squares[at.cells] += at.mean(at.volume * _resistance(self._form, at) * change**2)
        if not np.isfinite(square := total(self._comm, squares)):
            raise NotFiniteError
        return float(np.sqrt(square)), squares

    def dual_indicators(self, x: np.ndarray, b: np.ndarray) -> float:
        """Nothing, since `estimate` has all the indicators."""
        return 0.0

    def parts(self, *_: object) -> None:
        """Nothing, since no residual has a test space of its own."""

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """u, any pressure, and the eliminated unknowns as their projections on each cell."""
        form, frames, u = self._form, self._space.frames, self._function(x)
        degree, fields = self._space.degree - 1, {"u": u}
        basis = legendre(frames.dim, degree)
        if self._discrete.pressures is not None:
            polynomials = self._discrete.pressures.polynomials(x[self._slices["pressure"]])
            moments = polynomials @ np.linalg.inv(basis(nodes(frames.dim, degree))[0])
            fields["pressure"] = from_moments(frames, moments, "pressure")
        if form.names.eliminated:
            expressions = form.fields(u, ufl.grad(u), fields.get("pressure", ufl.zero()))
            fields |= {
                n: projected(self._residual.cells, expressions[n], degree, n)
                for n in form.names.eliminated
            }
        return fields

    def _function(self, x: np.ndarray) -> fem.Function:
        u = self._space.function(self._discrete.fit.free_part(x[self._slices["u"]].copy()), "u")
        self._space.values(u)[:] += self._lift
        return u

    def _state(self, x: np.ndarray) -> State:
        space, pressures = self._space, self._discrete.pressures
        u = space.polynomials(space.values(self._function(x)))
        return State(
            u, None if pressures is None else pressures.polynomials(x[self._slices["pressure"]])
        )


def _resistance(form: WeakForm, at: Points) -> np.ndarray:
    """The energy of a dilatation, which carries the law's weight, over its square."""
    weight = at.data(ufl.as_ufl(form.law.weight))
    return form.law.moduli.shear[at.cells, None] / (weight * at.mean(weight)[:, None])


def projected(cells: list[Points], expression: Any, degree: int, name: str) -> fem.Function:
    """An expression's projection on the polynomials of each cell."""
    frames = cells[0].frames
    basis = legendre(frames.dim, degree)
    size = basis(np.eye(frames.dim + 1)).shape[1]
    moments = np.empty((*expression.ufl_shape, len(frames), size))
    for at in cells:
        moments[..., at.cells, :] = at.moments(basis, at.unsampled().data(expression)[None])
    return from_moments(frames, moments, name)
