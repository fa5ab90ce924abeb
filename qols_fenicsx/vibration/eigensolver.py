"""The lowest modes of K x = λ M x at one degree, by SLEPc or from those of a lower degree."""

from collections.abc import Callable
from functools import partial
from itertools import count as seeds
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import eigh

from qols_fenicsx.galerkin.discretisation import GalerkinEquations, GalerkinMatrices
from qols_fenicsx.galerkin.engine import GalerkinEngine
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.stiffness import mass_matrices
from qols_fenicsx.la.preconditioners import use_function
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import summed

# Modes up to this share above the last one wanted are corrected too, since they may be its twins.
_NEAR = 0.005
# A mode from a lower degree is corrected until this share of its gain is left.
_LEFT, _REDUCTION, _MOST_STEPS = 0.01, 0.03, 30


class Spectrum(NamedTuple):
    """Eigenvalues in rising order, with modes of unit mass.

    Attributes:
        values: The eigenvalues. There are a few more than were asked for.
        noise: What the solver and round-off may have left in each.
        round_off: That part of it. In a slender body, large entries of the matrix cancel.
        fields: The unknowns of each mode.
        overlaps: The products in mass of each mode with those of the lower degree.
    """

    values: np.ndarray
    noise: np.ndarray
    round_off: np.ndarray
    fields: list[dict[str, fem.Function]]
    overlaps: np.ndarray


def slepc() -> Any:
    """SLEPc, which only the modes need."""
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            f"qols_fenicsx.modes needs slepc4py, built for the PETSc in use ({error}). The "
            "environment of environment.yml has it, and so has conda-forge."
        ) from error
    return SLEPc


class _Mass:
    """The product with the mass matrix, from one scalar matrix for each cell."""

    def __init__(self, law: Law, matrices: GalerkinMatrices):
        density, self._space = law.weight * ufl.as_ufl(law.mass), matrices.space
        self._local = np.empty((*self._space.nodes.shape, self._space.nodes.shape[1]))
        for at in matrices.quadrature.cells([density]):
            weights = at.volume * at.data(density)
            self._local[at.cells] = mass_matrices(at.rule, self._space.degree, weights)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        space = self._space
        local = self._local @ space.values(space.function(u)).take(space.nodes, axis=0)
        return space.summed([(space.nodes, local)], space.components)[: space.owned].ravel()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The same, as PETSc calls it."""
        y.array[:] = self(x.array_r)


class Eigensolver:
    """The eigenproblem of an engine whose form has no loads.

    Args:
        engine: The engine.
        count: How many modes are wanted.
        tolerance: The relative error that may be left in an eigenvalue.
    """

    def __init__(self, engine: GalerkinEngine, count: int, tolerance: float):
        self._count, self._tolerance = count, tolerance
        self._matrices, self._linear = matrices, _ = engine.matrices, engine.linear
        self._system = system = matrices.system
        self._equations, self._u = GalerkinEquations(matrices, engine.posed), system.slices["u"]
        self._mass = _Mass(engine.posed.law, matrices)
        self._stiffness = system.product(system.trials, system.trials)
        kernel = system.nullspaces.get("u")
        self._kernel = kernel and kernel.under(self._mass)

    def solve(self, lower: Spectrum | None, searches: bool) -> Spectrum:
        """The modes, from a search of the whole space or else from those of a lower degree."""
        known = [self._equations.start(fields) for fields in lower.fields] if lower else []
        values, noise, modes = self._corrected(self._searched() if searches else np.array(known))
        round_off = self._round_off(modes)
        overlaps = self._products([self._inertia(x) for x in modes], known or modes)
        signs = np.where(self._products(modes, [self._ramp()])[:, 0] < 0, -1, 1)[:, None]
        fields = [self._equations.fields(x) for x in signs * modes]
        return Spectrum(values, noise + round_off, round_off, fields, signs * overlaps)

    def _searched(self) -> np.ndarray:
        """The modes by Lanczos's method, which can miss a copy of a multiple eigenvalue.

        So it starts anew, apart from all that it has found, until it finds nothing that is wanted.
        """
        values: list[float] = []
        vectors: list[PETSc.Vec] = []
        for seed in seeds():
            new = self._lanczos(max(self._count - len(values), 1), vectors, seed)
            last = sorted(values)[self._count - 1] if values else np.inf
            values, vectors = values + [value for value, _ in new], vectors + [v for _, v in new]
            if new[0][0] >= (1 - self._tolerance) * last:
                break
        return np.array([self._padded(vector.array_r) for vector in vectors])

    def _lanczos(
        self, wanted: int, known: list[PETSc.Vec], seed: int
    ) -> list[tuple[float, PETSc.Vec]]:
        SLEPc, workspace, size = slepc(), self._system.workspace, self._u.stop
        tolerance = 0.7 * np.sqrt(self._tolerance)
        eps = workspace.keep(SLEPc.EPS().create(workspace.comm))
        mass = PETSc.Mat().createPython([(size, None)] * 2, self._mass, comm=workspace.comm)
        eps.setOperators(self._system.trials["u"].matrix, workspace.keep(mass))
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTarget(0.0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setDimensions(wanted, 2 * wanted + 10)
        eps.setTolerances(tolerance, 300)
        eps.setPurify(False)
        transform = workspace.keep(eps.getST())
        transform.setType(SLEPc.ST.Type.SINVERT)
        ksp, inverse = workspace.keep(transform.getKSP()), partial(self._inverse, tolerance / 30)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        failures: list[Exception] = []
        use_function(ksp, workspace, _guarded(inverse, failures))
        eps.setDeflationSpace(known)
        start = np.random.default_rng([seed, workspace.comm.rank]).normal(size=size)
        eps.setInitialSpace(workspace.vector(inverse(self._mass(start))))
        eps.solve()
        if failures:
            raise failures[0]
        if eps.getConverged() < wanted:
            raise ConvergenceError(f"SLEPc found only {eps.getConverged()} of {wanted} modes.")
        vectors = [workspace.vector(np.zeros(size)) for _ in range(wanted)]
        return [(eps.getEigenpair(i, vector).real, vector) for i, vector in enumerate(vectors)]

    def _inverse(self, reduction: float, load: np.ndarray) -> np.ndarray:
        """The response to a load, in the directions that are free and that have energy."""
        b = self._padded(load)
        if self._kernel is not None:
            self._kernel.balance(b[self._u])
        self._matrices.fit.free_part(b[self._u])
        x = self._linear.step(self._linear.residual(b, 0 * b), reduction)
        return self._admitted(x)[self._u]

    def _corrected(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Inverse iteration on the modes that need it, with Rayleigh and Ritz's step."""
        modes, first = np.array([self._admitted(x) for x in modes]), None
        before = np.full(len(modes), np.inf)
        for _ in range(_MOST_STEPS):
            forces, inertias = (
                np.array([*map(f, modes)]) for f in (self._stiffness, self._inertia)
            )
            values, mixing = eigh(self._products(modes, forces), self._products(modes, inertias))
            modes, forces, inertias = (mixing.T @ rows for rows in (modes, forces, inertias))
            first = values if first is None else first
            allowed = (
                _LEFT * np.abs(first - values) + self._tolerance * values + self._round_off(modes)
            )
            left, corrected = np.zeros(len(values)), modes.copy()
            for i, value in enumerate(values):
                defect = self._linear.residual(value * inertias[i] - forces[i], modes[i])
                left[i] = defect.size**2
                is_wanted = value - 4 * left[i] <= (1 + _NEAR) * values[self._count - 1]
                # In a dense spectrum, a residual is left that hardly moves the eigenvalue.
                if is_wanted and min(left[i], before[i] - value) > allowed[i]:
                    corrected[i] = self._admitted(modes[i] + self._linear.step(defect, _REDUCTION))
                else:
                    allowed[i] = np.inf
            if np.isinf(allowed).all():
                break
            modes, before = corrected, values
        return values, 2 * left + self._tolerance * values, modes

    def _round_off(self, modes: np.ndarray) -> np.ndarray:
        return np.array([self._system.round_off(x) for x in modes]) ** 2 / np.finfo(float).eps

    def _admitted(self, x: np.ndarray) -> np.ndarray:
        if self._kernel is not None:
            self._kernel.remove(x[self._u])
        self._matrices.fit.free_part(x[self._u])
        return x

    def _inertia(self, x: np.ndarray) -> np.ndarray:
        return self._padded(self._matrices.fit.free_part(self._mass(x[self._u])))

    def _ramp(self) -> np.ndarray:
        """A load without any symmetry. Modes lean its way, and so have one sign on any ranks."""
        space, comm = self._matrices.space, self._system.workspace.comm
        x = space.space.tabulate_dof_coordinates()[: space.owned] @ np.sqrt([1, 2, 3])
        count, mean, square = summed(comm, [len(x), x.sum(), x @ x])
        x = (x - mean / count) / np.sqrt(square / count - (mean / count) ** 2)
        return self._inertia(
            self._padded(np.exp(np.outer(x, [1, 0.7, 0.4][: space.components])).ravel())
        )

    def _padded(self, u: np.ndarray) -> np.ndarray:
        """A vector of u with zeros for any pressure."""
        return np.pad(u, (0, self._system.size - len(u)))

    def _products(self, first: Any, second: Any) -> np.ndarray:
        return summed(self._system.workspace.comm, np.inner(first, second))


def _guarded(function: Callable, failures: list[Exception]) -> Callable:
    """A function that keeps its ConvergenceError from PETSc, which would make it one of its own."""

    def call(values: np.ndarray) -> np.ndarray:
        try:
            return values if failures else function(values)
        except ConvergenceError as error:
            failures.append(error)
            return values

    return call
