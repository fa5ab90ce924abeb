"""The paper's engine: the saddle point of a least-squares functional, and MINRES (§2.3)."""

from collections.abc import Mapping
from functools import partial

from qols_fenicsx.engine.engine import Engine, Fields, asks_for_factors
from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.la.defect_correction import Linear
from qols_fenicsx.la.direct import Direct
from qols_fenicsx.la.krylov import Krylov
from qols_fenicsx.least_squares.assembly import NotAffineError
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.gauss_newton import Tangent, gauss_newton
from qols_fenicsx.least_squares.residuals import Residuals
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.petsc import Workspace

# Test meshes are no coarser than the first mesh. Above so many triangles, reducing them pays.
_FINE_FIRST_MESH = 4000


def discretised(
    terms: Terms, settings: Settings, workspace: Workspace, earlier: Mapping[str, LabelledMesh]
) -> Discretisation:
    """The matrices of a functional, in the test spaces that some settings ask for."""
    first = terms.hierarchy.initial
    pays = first.dim == 3 or first.num_cells > _FINE_FIRST_MESH or terms.prefers_reduced
    reduce = settings.test_spaces == "reduced" or (settings.test_spaces == "auto" and pays)
    return Discretisation(terms, workspace, settings.test_meshes == "coarsened", reduce, earlier)


class LeastSquaresEngine(Engine[Terms, Discretisation]):
    """Minimises a functional: by one solve if it is quadratic, and otherwise by Gauss-Newton."""

    _tangent: Tangent | None = None

    def solve(
        self,
        loads: Terms | None = None,
        guess: Fields | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
    ) -> Result:
        """See `Engine.solve`."""
        solve = partial(super().solve, loads, fraction=fraction, expected=expected)
        if self._tangent is None:
            try:
                return solve(guess)
            except NotAffineError:
                self._tangent = Tangent(self.posed)

        def step(fields: Fields) -> tuple[Result, Residuals]:
            self.close()
            return solve(fields), self._own

        self._tangent.move(guess or {})
        return gauss_newton(self._tangent, step, fraction)

    def _assembled(self, workspace: Workspace) -> Discretisation:
        terms = self._tangent.terms if self._tangent else self.posed
        matrices = discretised(terms, self.settings, workspace, self.cache.test_meshes)
        self._own = Residuals(matrices, terms)
        return matrices

    def _linear_solver(self, matrices: Discretisation, is_direct: bool, is_patient: bool) -> Linear:
        if is_direct or asks_for_factors(matrices.system.workspace):
            return Direct(matrices.system)
        return Krylov(matrices.system, self.settings.solver, is_patient)

    def _equations(self, loads: Terms | None) -> Residuals:
        return self._own if loads is None else Residuals(self.matrices, loads)
