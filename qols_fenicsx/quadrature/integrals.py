"""Integrals over each cell, each facet and each connected piece of a mesh, straight or curved."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import cell_means, on_cells, on_sides, quadrature
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.quadrature.adaptive_quadrature import AdaptiveQuadrature, Checked
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points

type Term = Expr | BoundaryField

# Terms whose total is below this share of their sizes balance.
BALANCED = 1e-6
# An imbalance that only dense samples find counts from this share.
_GROSS = 1e-2
# The degree of the rules for areas and volumes. A curved facet's surface element is no polynomial.
GEOMETRY_DEGREE = 14


def cell_weights(labelled: LabelledMesh, degree: int) -> np.ndarray:
    """The weights, as (owned cells, points), that integrate over each cell at this degree."""
    weights = quadrature(labelled.dim, degree)[1]
    if not labelled.is_curved:
        return measures(cell_points(labelled.mesh))[:, None] * weights
    scale = abs(ufl.JacobianDeterminant(labelled.mesh)) / (2 if labelled.dim == 2 else 6)
    return on_cells(labelled, scale, degree) * weights


def side_weights(labelled: LabelledMesh, sides: np.ndarray, degree: int) -> np.ndarray:
    """The same for sides."""
    weights = quadrature(labelled.dim - 1, degree)[1]
    if not labelled.is_curved:
        return measures(labelled.side_points(sides))[:, None] * weights
    scale = abs(ufl.geometry.FacetJacobianDeterminant(labelled.mesh)) / (labelled.dim - 1)
    return on_sides(labelled, scale, sides, degree) * weights


def cell_integrals(labelled: LabelledMesh, expression: Expr, degree: int) -> np.ndarray:
    """The integral over each owned cell."""
    if labelled.is_curved:
        values = on_cells(labelled, expression, degree)
        return np.einsum("np...,np->n...", values, cell_weights(labelled, degree))
    means = cell_means(labelled, expression, degree)
    return np.einsum("n...,n->n...", means, measures(cell_points(labelled.mesh)))


def side_integrals(
    labelled: LabelledMesh, expression: Expr, sides: np.ndarray, degree: int
) -> np.ndarray:
    """The integral over each of these sides."""
    values = on_sides(labelled, expression, sides, degree)
    return np.einsum("np...,np->n...", values, side_weights(labelled, sides, degree))


def piece_integrals(hierarchy: Hierarchy, term: Term, degree: int) -> np.ndarray:
    """The integral over each piece, or over its part of a boundary field."""
    labelled = hierarchy.labelled
    if not isinstance(term, BoundaryField):
        return hierarchy.piece_sums(cell_integrals(labelled, term, degree))
    sums = [
        part.share
        * hierarchy.piece_sums(
            side_integrals(labelled, part.value, part.sides, degree), labelled.cells_of(part.sides)
        )
        for part in term.parts
    ]
    return np.sum(sums or [hierarchy.piece_sums(np.zeros(len(labelled.names)))], axis=0)


def checked_integrals(hierarchy: Hierarchy, term: Term, degree: int) -> Checked:
    """The same for a scalar by rules that follow the data, with the sum of the cells' errors."""
    frames, sides = Frames(hierarchy.labelled), None
    if isinstance(term, BoundaryField):
        parts = tuple(part._replace(value=part.share * part.value) for part in term.parts)
        term, sides = BoundaryField(term.mesh, parts), term.sides

    def integrals(at: Points, _: np.ndarray) -> np.ndarray:
        return at.mean(at.measure * at.data(term))

    value, difference, rough = AdaptiveQuadrature(frames, degree, [term], sides).checked(integrals)
    cells = None if sides is None else hierarchy.labelled.cells_of(sides)
    return Checked(*(hierarchy.piece_sums(x, cells) for x in (value, np.abs(difference), rough)))


def is_nonzero(hierarchy: Hierarchy, term: Term | None) -> np.ndarray:
    """For each piece, whether a coefficient or a boundary field is nonzero somewhere on it."""
    term = ufl.zero() if term is None else term
    if isinstance(term, BoundaryField):
        return piece_integrals(hierarchy, term.map(lambda value: ufl.inner(value, value)), 2) > 0
    values = on_cells(hierarchy.labelled, term)
    return hierarchy.piece_sums(values.any(axis=tuple(range(1, values.ndim)))) > 0


def touches(hierarchy: Hierarchy, field: BoundaryField) -> np.ndarray:
    """For each piece, whether the field has facets on it."""
    cells = hierarchy.labelled.cells_of(field.sides)
    return hierarchy.piece_sums(np.ones(len(cells)), cells) > 0


def imbalances(
    hierarchy: Hierarchy, terms: Sequence[Term], *scales: Term, share: float = 0
) -> np.ndarray:
    """For each piece, the total of the terms' integrals; or zero if it is as good as zero.

    A total counts once it exceeds what quadrature can explain, judged by how rules differ, and a
    millionth, plus `share`, of the integrals of the terms' sizes and of the `scales`. Dense
    samples confirm it, since all those rules may miss the same jump. They also find a gross one
    that the rules hide.
    """

    def with_size(value: Expr) -> Expr:
        return ufl.as_vector([value, abs(value)])

    terms = [term for term in terms if not isinstance(term, BoundaryField) or term] or [ufl.zero()]
    both = [t.map(with_size) if isinstance(t, BoundaryField) else with_size(t) for t in terms]
    rules = [np.sum([piece_integrals(hierarchy, t, n) for t in both], axis=0) for n in (6, 9, 12)]
    totals, sizes = np.array(rules).transpose(2, 0, 1)
    size = sizes[-1] + sum(piece_integrals(hierarchy, scale, 2) for scale in scales)
    if not np.any((excess := np.abs(totals[-1]) - BALANCED * size) > 0):
        return np.zeros(len(size))
    dense = Checked(*np.sum([checked_integrals(hierarchy, term, 8) for term in terms], axis=0))
    least = np.where(excess > 10 * np.ptp(totals, axis=0), BALANCED, _GROSS) * size
    return np.where(np.abs(dense.value) > least + share * size + 5 * dense.error, dense.value, 0)


def imbalance(
    hierarchy: Hierarchy, terms: Sequence[Term], pieces: np.ndarray, *scales: Term
) -> float:
    """The worst of those totals on the chosen pieces."""
    totals = pieces * imbalances(hierarchy, terms, *scales)
    return float(totals[np.argmax(np.abs(totals))])
