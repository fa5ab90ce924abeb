"""The residuals at given values of the unknowns: the right-hand side, and the estimator."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.engine.engine import NotFiniteError
from qols_fenicsx.forms.compilation import compile_form, per_cell
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.parallel import anywhere, total


class Residuals:
    """A functional with the operator of a discretisation, and with sources of its own."""

    def __init__(self, discrete: Discretisation, terms: Terms):
        self._discrete, self._system = discrete, discrete.system
        self._labelled = labelled = terms.hierarchy.labelled
        self._functions = {name: unknown.function for name, unknown in terms.unknowns.items()}
        if terms.duals.keys() != discrete.norms.keys():
            raise ValueError("The two problems do not have the same kinds of conditions.")
        unknowns, quadrature = list(self._functions.values()), discrete.assembler.quadrature
        cell = ufl.TestFunction(labelled.space(("DG", 0)))
        self._squares = compile_form(terms.l2_part(cell), quadrature, unknowns)
        self._gradients = {
            name: compile_form(form, quadrature, unknowns)
            for name, form in terms.gradients().items()
        }
        self._loads = [
            norm.loads(terms.duals[name], unknowns) for name, norm in discrete.norms.items()
        ]

    def start(self, guess: Mapping[str, fem.Function]) -> np.ndarray:
        """The vector with these unknowns, and no lifts."""
        system, x = self._system, np.zeros(self._system.size)
        for name in system.trials.keys() & guess.keys():
            x[system.slices[name]] = guess[name].x.array[system.trials[name].free]
        return x

    def right_hand_side(self, x: np.ndarray) -> np.ndarray:
        """The vector (f₁ - Bu, Cu - f₂), for the trial part u of `x`.

        It comes from the forms, which subtract before they integrate. So unlike a product with
        the matrix, it stays accurate under a high contrast or a large offset.
        """
        self._set(x)
        b, slices = np.zeros(len(x)), self._system.slices
        for loads in self._loads:
            for row, values in loads().items():
                b[slices[row]] = values
        for name, block in self._system.trials.items():
            b[slices[name]] = -block.vector(self._gradients[name])
        if anywhere(self._labelled.comm, ~np.isfinite(b)):
            raise NotFiniteError
        return b

    def estimate(self, x: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """The estimator (paper, §2.4), and the L2 residuals' squares on the owned cells.

        Args:
            x: The solution, with the lifts of its dual residuals.
            b: The right-hand side there.
        """
        self._set(x)
        squares, lifts = np.abs(per_cell(self._labelled, self._squares)), self._system.lifts
        comm = self._labelled.comm
        square = total(comm, squares) + abs(total(comm, x[lifts] @ b[lifts]))
        if not np.isfinite(square):
            raise NotFiniteError
        return float(np.sqrt(square)), squares

    def dual_indicators(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The squared indicators of the residuals in dual norms, on the owned cells."""
        lifts, loads = ({row: v[part] for row, part in self._system.slices.items()} for v in (x, b))
        parts = (norm.indicators(lifts, loads) for norm in self._discrete.norms.values())
        return sum(parts, np.zeros(len(self._labelled.names)))

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """The unknowns in a vector, as new functions."""
        trials, slices = self._system.trials, self._system.slices
        return {name: trials[name].function(x[slices[name]], name) for name in self._functions}

    def _set(self, x: np.ndarray) -> None:
        for name, function in self._functions.items():
            function.x.array[self._system.trials[name].free] = x[self._system.slices[name]]
            function.x.scatter_forward()
