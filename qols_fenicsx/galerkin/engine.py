"""The engine for weak forms: conjugate gradients, or Taylor and Hood's saddle point."""

from dataclasses import replace

from qols_fenicsx.engine.engine import Engine, LevelCache, asks_for_factors, size_of
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.galerkin.discretisation import GalerkinEquations, GalerkinMatrices
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.la.conjugate_gradients import ConjugateGradients
from qols_fenicsx.la.defect_correction import Linear
from qols_fenicsx.la.direct import Direct
from qols_fenicsx.la.taylor_hood import taylor_hood
from qols_fenicsx.la.tolerance import Amplification, Inexact, Tolerance
from qols_fenicsx.petsc import Workspace


class GalerkinEngine(Engine[WeakForm, GalerkinMatrices]):
    """Solves a symmetric weak form, for any loads."""

    def __init__(self, form: WeakForm, settings: Settings, cache: LevelCache | None = None):
        super().__init__(form, form.hierarchy, settings, cache)
        self.unit = form.unit

    def _assembled(self, workspace: Workspace) -> GalerkinMatrices:
        return GalerkinMatrices(self.posed, int(self.settings.degree), workspace)

    def _linear_solver(
        self, matrices: GalerkinMatrices, is_direct: bool, is_patient: bool
    ) -> Linear:
        system = matrices.system
        if matrices.pressures is None:
            return ConjugateGradients(system, is_direct, is_patient)
        return taylor_hood(system, is_direct or asks_for_factors(system.workspace), is_patient)

    def _equations(self, loads: WeakForm | None) -> GalerkinEquations:
        form = self.posed if loads is None else replace(loads, law=self.posed.law)
        return GalerkinEquations(self.matrices, form)

    def _inexact(self, fraction: float, expected: float) -> Tolerance:
        if self.matrices.pressures is None:
            # The residual of conjugate gradients is near the energy error, and needs no check.
            size = size_of(self.matrices.system.trials)
            return Inexact(fraction, expected, size, Amplification(2.0), usual=0.1)
        return (
            Tolerance() if isinstance(self.linear, Direct) else super()._inexact(fraction, expected)
        )
