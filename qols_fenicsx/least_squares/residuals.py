"""The residuals at given values of the unknowns: the right-hand side, and the estimator."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.engine.engine import Fields, NotFiniteError, size_of
from qols_fenicsx.engine.record import Level, Parts, Result
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.la.elimination import Elimination
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.terms import Terms, mapped
from qols_fenicsx.parallel import anywhere, summed, total


class Residuals:
    """A functional with the operator of a discretisation, and with sources of its own."""

    def __init__(self, discrete: Discretisation, terms: Terms):
        self._discrete, self.system = discrete, discrete.system
        self._labelled = labelled = terms.hierarchy.labelled
        self._functions = {name: unknown.function for name, unknown in terms.unknowns.items()}
        if terms.duals.keys() != discrete.norms.keys():
            raise ValueError("The two problems do not have the same kinds of conditions.")
        unknowns, quadrature = list(self._functions.values()), discrete.assembler.quadrature
        self._terms, self._cells = terms, labelled.space(("DG", 0, (len(terms.squares) or 1,)))
        cells = zip(ufl.TestFunction(self._cells), terms.squares, strict=False)
        squares = sum((terms.l2_part(cell, [name]) for cell, name in cells), ufl.Form([]))
        self._squares = compile_form(squares, quadrature, unknowns)
        self._gradients = {
            name: compile_form(form, quadrature, unknowns)
            for name, form in terms.gradients().items()
        }
        self._loads = [
            norm.loads(terms.duals[name], unknowns) for name, norm in discrete.norms.items()
        ]

    def start(self, guess: Mapping[str, fem.Function]) -> np.ndarray:
        """The vector with these unknowns, and no lifts."""
        system, x = self.system, np.zeros(self.system.size)
        for name in system.trials.keys() & guess.keys():
            if guess[name].ufl_element() == self._functions[name].ufl_element():
                x[system.slices[name]] = guess[name].x.array[system.trials[name].free]
        return x

    def right_hand_side(self, x: np.ndarray) -> np.ndarray:
        """The vector (f₁ - Bu, Cu - f₂), for the trial part u of `x`.

        It comes from the forms, which subtract before they integrate. So unlike a product with
        the matrix, it stays accurate under a high contrast or a large offset.
        """
        self._set(x)
        b, slices = np.zeros(len(x)), self.system.slices
        for loads in self._loads:
            for row, values in loads().items():
                b[slices[row]] = values
        for name, block in self.system.trials.items():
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
        comm, lifts = self._labelled.comm, self.system.lifts
        squares = np.zeros((len(self._labelled.names), self._cells.dofmap.bs))
        if self._squares is not None:
            values = fem.assemble_vector(self._squares).array.reshape(-1, squares.shape[1])
            squares = np.abs(values[self._cells.dofmap.list[: len(squares), 0]])
        self._l2_parts = summed(comm, squares.sum(axis=0))
        square = total(comm, squares) + abs(total(comm, x[lifts] @ b[lifts]))
        if not np.isfinite(square):
            raise NotFiniteError
        return float(np.sqrt(square)), squares.sum(axis=1)

    def dual_indicators(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The squared indicators of the residuals in dual norms, on the owned cells."""
        lifts, loads = ({row: v[part] for row, part in self.system.slices.items()} for v in (x, b))
        parts = (norm.indicators(lifts, loads) for norm in self._discrete.norms.values())
        return sum(parts, np.zeros(len(self._labelled.names)))

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """The unknowns in a vector, as new functions."""
        trials, slices = self.system.trials, self.system.slices
        return {name: trials[name].function(x[slices[name]], name) for name in self._functions}

    def minimised(self, x: np.ndarray, b: np.ndarray) -> float:
        """The estimator without the residuals that count in it alone."""
        square = self.estimate(x, b)[0] ** 2
        squares = zip(self._terms.squares.values(), self._l2_parts, strict=False)
        return float(np.sqrt(abs(square - sum(part for s, part in squares if not s.is_minimised))))

    def parts(self, x: np.ndarray, b: np.ndarray, fields: Fields) -> Parts:
        """Each residual's norm and lift, at the vector of the latest `estimate`."""
        squares = dict(zip(self._terms.squares, self._l2_parts, strict=False))
        solved = {function: fields[name] for name, function in self._functions.items()}
        lifts = {
            name: mapped(lambda r: -ufl.replace(r, solved), square.residual)
            for name, square in self._terms.squares.items()
        }
        rows = {row: x[part] for row, part in self.system.slices.items()}
        for name, norm in self._discrete.norms.items():
            products = [rows[row] @ b[self.system.slices[row]] for row in norm.blocks]
            squares[name], lifts[name] = total(self._labelled.comm, products), norm.lift(rows)
        return Parts({name: float(np.sqrt(abs(square))) for name, square in squares.items()}, lifts)

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """Give `x` the Riesz lifts of its trial part, and return the right-hand side there."""
        b, lifts = self.right_hand_side(x), self.system.lifts
        x[lifts] = self._riesz(b[lifts])
        self._riesz.check()
        return b

    def result(self, x: np.ndarray) -> Result:
        """Any trial function with its estimator (paper, §2.4), as if a solve had given it."""
        labelled, system, b = self._labelled, self.system, self.lifted(x)
        estimator, squares = self.estimate(x, b)
        indicators = labelled.cellwise(np.sqrt(squares + self.dual_indicators(x, b)))
        indicators.name, fields, dofs = "indicators", self.fields(x), size_of(system.trials)
        level = Level(
            0, labelled.num_cells, dofs, size_of(system.fields) - dofs, estimator, 0, 0.0, "none"
        )
        meshes = {name: test.mesh for name, test in self._discrete.test_meshes.items()}
        return Result(fields, indicators, meshes, level, self.parts(x, b, fields))

    @cached_property
    def _riesz(self) -> Elimination:
        return Elimination(self.system, list(self.system.tests), exact=True)

    def _set(self, x: np.ndarray) -> None:
        for name, function in self._functions.items():
            function.x.array[self.system.trials[name].free] = x[self.system.slices[name]]
            function.x.scatter_forward()
