"""A residual on facets, as its moments against orthonormal polynomials on each of them.

Test functions enter through the coefficients of their traces in the same polynomials. So they may
live on any mesh that has these facets, and the data are only ever evaluated on the trial mesh.
"""

from functools import cache
from math import comb

from petsc4py import PETSc

import basix
import numpy as np
import ufl

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import evaluate
from qols_fenicsx.forms.quadrature_values import SIMPLICES, on_sides, quadrature
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh, measures
from qols_fenicsx.parallel import Gather, Lookup, offset
from qols_fenicsx.quadrature.integrals import side_weights
from qols_fenicsx.spaces.blocks import Block


class Moments:
    """The moments ∮ residual φ, where φ runs over polynomials of mean square one on each facet.

    Args:
        assembler: The assembler of the trial mesh.
        field: The residual.
        degree: The degree of the polynomials.
        straight: Whether to integrate over the straightened facets, as normal traces need.

    Attributes:
        sides: The residual's sides, sorted.
        degrees: The degree of each polynomial.
        rows: The global row of each side's polynomials. The sides of a facet share theirs.
        is_first: For each side, whether those rows are its own. Otherwise its own stay empty.
    """

    def __init__(self, assembler: Assembler, field: BoundaryField, degree: int, straight: bool):
        self._assembler, trial = assembler, assembler.labelled
        self._degree, self.sides = degree, np.sort(field.sides)
        sizes = [comb(n + trial.dim - 2, n) for n in range(degree + 1)]
        self.degrees = np.repeat(np.arange(degree + 1), sizes)
        own = offset(trial.comm, len(self.sides)) + np.arange(len(self.sides))
        self._first = (
            side_lookup(trial, self.sides, trial, self.sides)(own) if field.has_interior else own
        )
        self.rows, self.is_first = self._rows_from(self._first), self._first == own
        self.size = self.rows.size

        # The data get the spare degrees, which cost little on the boundary.
        self._order = max(degree, assembler.degree) + degree + (12 if trial.dim == 2 else 5)
        if straight:
            weights = quadrature(trial.dim - 1, self._order)[1]
            self._weights = measures(trial.side_points(self.sides))[:, None] * weights
        else:
            self._weights = side_weights(trial, self.sides, self._order)
        self._tables, self._layouts = _polynomials(trial, self.sides, degree, self._order)
        self._load = assembler.workspace.vector(np.zeros(self.size))

    def matrices(self, field: BoundaryField, name: str) -> list[PETSc.Mat]:
        """For each component, the moments' derivative by an unknown; none if it is absent."""
        unknown, trial = self._assembler.unknowns[name], self._assembler.trials[name]
        linear = field.map(lambda value: self._assembler.linear_part(value, unknown))
        if all(isinstance(part.value, ufl.classes.Zero) for part in linear.parts):
            return []
        columns, matrices = trial.numbers(trial.labelled.cells_of(self.sides)), []
        for moments in self._of(linear, trial.space.element.space_dimension):
            # Most basis functions of a cell vanish on its facet, up to round-off.
            sizes = np.abs(moments)
            is_small = sizes <= 1e-13 * sizes.max(axis=(1, 2), keepdims=True)
            side, i, j = np.nonzero(~is_small & (columns[:, None] >= 0))
            entries = self.rows[side, i], columns[side, j], moments[side, i, j]
            matrices.append(trial.workspace.sparse(self.size, trial.size, [entries]))
        return matrices

    def vectors(self, field: BoundaryField) -> list[np.ndarray]:
        """For each component, the moments at the unknowns' present values."""
        return [self.joined(moments) for moments in self._of(field, 1)]

    def joined(self, values: np.ndarray) -> np.ndarray:
        """This rank's rows of the sum of values that are given for each side and polynomial."""
        self._load.zeroEntries()
        self._load.setValues(self.rows, values, addv=True)
        self._load.assemble()
        return self._load.array_r.copy()

    def shared(self, values: np.ndarray) -> np.ndarray:
        """Values of the facets, given on their first sides, shared among all their sides."""
        sides = self.joined(np.ones(self.rows.shape))[:: len(self.degrees)]
        gather = Gather(self._assembler.labelled.comm, len(self.sides), self._first)
        return gather(values / np.maximum(sides, 1))

    def traces(self, block: Block, sides: np.ndarray, trace: ufl.core.expr.Expr) -> PETSc.Mat:
        """The coefficients of the traces of a test space, on its mesh's sides of these facets."""
        test, order = block.labelled, 2 * self._degree
        values = on_sides(test, trace, sides, order)
        cells, local = test.pairs(sides).T
        closure = np.array(block.space.element.basix_element.entity_closure_dofs[test.dim - 1])[
            local
        ]
        values = np.take_along_axis(values, closure[:, None], axis=2)
        weights = quadrature(test.dim - 1, order)[1]
        if block.space.ufl_element().sobolev_space == ufl.HDiv:
            # A normal trace times the surface element is a polynomial, even on a curved facet.
            weights = side_weights(test, sides, order) / measures(test.side_points(sides))[:, None]
        tables, layouts = _polynomials(test, sides, self._degree, order)
        coefficients = tables[layouts] @ (values * weights[..., None])
        lookup = side_lookup(self._assembler.labelled, self.sides, test, sides)
        columns = np.take_along_axis(block.numbers(cells), closure, axis=1)
        return self._traces(block, self._rows_from(lookup(self._first)), columns, coefficients)

    def linear_traces(self, block: Block) -> PETSc.Mat:
        """The same for a space of degree one, whose vertices' names say all."""
        trial, test = self._assembler.labelled, block.labelled
        names = np.sort(trial.side_vertices(self.sides[self.is_first]))
        numbers = block.numbers(np.arange(len(test.names)))
        offered, first = np.unique(test.names, return_index=True)
        columns = Lookup(trial.comm, offered, names.ravel())(numbers.ravel()[first])
        points, weights = quadrature(trial.dim - 1, self._degree + 1)
        hats = np.column_stack([1 - points.sum(axis=1), points])
        local = _legendre(points, self._degree)[: trial.dim] @ (weights[:, None] * hats)
        coefficients = np.broadcast_to(local, (len(names), *local.shape))
        rows = self.rows[self.is_first, : trial.dim]
        return self._traces(block, rows, columns.reshape(names.shape), coefficients)

    def _traces(
        self, block: Block, rows: np.ndarray, columns: np.ndarray, coefficients: np.ndarray
    ) -> PETSc.Mat:
        side, i, j = np.nonzero(np.broadcast_to(columns[:, None] >= 0, coefficients.shape))
        entries = rows[side, i], columns[side, j], coefficients[side, i, j]
        return block.workspace.sparse(self.size, block.size, [entries])

    def _rows_from(self, first: np.ndarray) -> np.ndarray:
        count = len(self.degrees)
        return (count * first[:, None] + np.arange(count)).astype(PETSc.IntType)

    def _of(self, field: BoundaryField, width: int) -> np.ndarray:
        """A field's moments, as (components, sides, polynomials, basis functions)."""
        components = int(np.prod(field.parts[0].value.ufl_shape))
        moments = np.zeros((len(self.sides), len(self.degrees), components * width))
        for part in field.parts:
            if isinstance(part.value, ufl.classes.Zero):
                continue
            places = np.searchsorted(self.sides, part.sides)
            values = on_sides(self._assembler.labelled, part.value, part.sides, self._order)
            values = values.reshape(*values.shape[:2], components * width)
            tests = self._tables[self._layouts[places]] * self._weights[places, None]
            moments[places] = part.share * (tests @ values)
        return moments.reshape(*moments.shape[:2], components, width).transpose(2, 0, 1, 3)


def side_lookup(
    source: LabelledMesh, offered: np.ndarray, target: LabelledMesh, wanted: np.ndarray
) -> Lookup:
    """The plan that takes rows from sides of one mesh to those of the same facets in another."""
    names = bisection_rule.name_of(source.side_vertices(offered))
    return Lookup(source.comm, names, bisection_rule.name_of(target.side_vertices(wanted)))


def _polynomials(
    labelled: LabelledMesh, sides: np.ndarray, degree: int, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Tables of (polynomial, quadrature point), and the number of the table of each side.

    The polynomials are laid out by the vertices' names, which all meshes agree on.
    """
    # DOLFINx may turn a facet's points. One point with distinct coordinates shows how.
    point = np.array([0.6, 0.3, 0.1]) if labelled.dim == 3 else np.array([0.7, 0.3])
    hat, pairs = ufl.TestFunction(labelled.space(("P", 1))), labelled.pairs(sides)
    labelled.mesh.topology.create_entity_permutations()
    hats = evaluate(labelled.mesh, hat, point[None, 1:], pairs)[:, 0]
    corners = bisection_rule.facets(labelled.dim)[pairs[:, 1]]
    corners = np.take_along_axis(corners, np.argsort(labelled.side_vertices(sides)), axis=1)
    ranks = np.abs(np.take_along_axis(hats, corners, axis=1)[..., None] - point).argmin(axis=2)
    return _tables(labelled.dim - 1, degree, order), ranks[:, 0] * labelled.dim + ranks[:, 1]


@cache
def _tables(dim: int, degree: int, order: int) -> np.ndarray:
    points, _ = quadrature(dim, order)
    hats = np.column_stack([1 - points.sum(axis=1), points])
    orders = [[j, (3 - i - j) % 3][:dim] for i in range(dim + 1) for j in range(dim + 1)]
    return np.array([_legendre(hats[:, later], degree) for later in orders])


def _legendre(points: np.ndarray, degree: int) -> np.ndarray:
    dim, kind = points.shape[1], basix.PolynomialType.legendre
    values = basix.tabulate_polynomials(kind, SIMPLICES[dim], degree, np.ascontiguousarray(points))
    return values / np.sqrt(dim)
