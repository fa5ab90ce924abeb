"""UFL expressions of some arguments, whose values are given as arrays."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from qols_fenicsx.forms.interpreter import interpret
from qols_fenicsx.quadrature.points import Points

_NO_DATA = (c.MultiIndex, c.Label, c.ConstantValue, c.Condition)


class Template:
    """Some expressions, with a symbol in place of each largest part that has no argument in it.

    Those parts are sampled once, however often the arguments change.

    Attributes:
        data: The parts.
        results: The expressions, in the arguments and the symbols alone.
    """

    def __init__(self, mesh: Mesh, expressions: Sequence[Expr], arguments: Sequence[Expr]):
        self._arguments, live = list(arguments), set(arguments)
        symbols: dict[Expr, Expr] = {}
        expressions = [expand_derivatives(expression) for expression in expressions]
        for expression in expressions:
            for node in unique_post_traversal(expression):
                if live.intersection(node.ufl_operands):
                    live.add(node)
                    if isinstance(node, c.Grad):
                        raise ValueError("A law cannot differentiate u. Use its second argument.")

        def search(node: Expr) -> None:
            if node not in live and not isinstance(node, _NO_DATA) and not node.ufl_free_indices:
                symbols.setdefault(node, ufl.Constant(mesh, node.ufl_shape))
            else:
                for operand in node.ufl_operands:
                    search(operand)

        for expression in expressions:
            search(expression)
        self.data, self._data = list(symbols), {symbol: datum for datum, symbol in symbols.items()}
        self.results = [ufl.replace(expression, symbols) for expression in expressions]

    def data_in(self, expression: Expr) -> list[Expr]:
        """The data whose symbols an expression holds."""
        terminals = set(traverse_unique_terminals(expression))
        return [datum for symbol, datum in self._data.items() if symbol in terminals]

    def has_arguments(self, expression: Expr, among: Sequence[Expr] | None = None) -> bool:
        """Whether an expression holds any of the arguments, or of these."""
        return not set(among or self._arguments).isdisjoint(traverse_unique_terminals(expression))

    def at(self, points: Points) -> Callable[..., np.ndarray]:
        """Sample the data, which is collective, for a function that is not.

        That takes a result or a derivative of one, a function for the values of each argument that
        it has, and a run of the entities. An axis of its values has length one if that is enough.
        """
        samples = {symbol: points.data(datum) for symbol, datum in self._data.items()}

        def values(
            expression: Expr,
            arguments: Sequence[Callable[[], np.ndarray]] = (),
            run: slice = slice(None),
        ) -> np.ndarray:
            def given(symbol: Expr) -> np.ndarray:
                if symbol not in samples:
                    return arguments[self._arguments.index(symbol)]()
                rows = samples[symbol][..., run, :]
                return rows if rows.strides[-2] else rows[..., :1, :]

            return interpret(expression, given)

        return values
