"""The paper's engine: the saddle point of a least-squares functional, and MINRES (§2.3)."""

from qols_fenicsx.engine.engine import Engine, asks_for_factors
from qols_fenicsx.la.defect_correction import Linear
from qols_fenicsx.la.direct import Direct
from qols_fenicsx.la.krylov import Krylov
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.residuals import Residuals
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.petsc import Workspace

# Test meshes are no coarser than the first mesh. Above so many triangles, reducing them pays.
_FINE_FIRST_MESH = 4000


class LeastSquaresEngine(Engine[Terms, Discretisation]):
    """Minimises a functional."""

    def _assembled(self, workspace: Workspace) -> Discretisation:
        settings, first, terms = self.settings, self.hierarchy.initial, self.posed
        pays = first.dim == 3 or first.num_cells > _FINE_FIRST_MESH or terms.prefers_reduced
        reduce = settings.test_spaces == "reduced" or (settings.test_spaces == "auto" and pays)
        coarsen = settings.test_meshes == "coarsened"
        matrices = Discretisation(terms, workspace, coarsen, reduce, self.cache.test_meshes)
        self._own = Residuals(matrices, terms)
        return matrices

    def _linear_solver(self, matrices: Discretisation, is_direct: bool, is_patient: bool) -> Linear:
        if is_direct or asks_for_factors(matrices.system.workspace):
            return Direct(matrices.system)
        return Krylov(matrices.system, self.settings.solver, is_patient)

    def _equations(self, loads: Terms | None) -> Residuals:
        return self._own if loads is None else Residuals(self.matrices, loads)
