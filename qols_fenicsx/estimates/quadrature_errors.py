"""Finding data that a mesh's quadrature points miss, for problems without a bound."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.fitted_callables import FittedCallable
from qols_fenicsx.data.foreign_field import ForeignField
from qols_fenicsx.data.transfer import terminals_of
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.parallel import anywhere, largest, summed, total
from qols_fenicsx.problems.problem import Problem, named_data
from qols_fenicsx.quadrature.adaptive_quadrature import CAUTION, AdaptiveQuadrature
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss, is_varying
from qols_fenicsx.quadrature.switches import switches

UNSEEN = "the mesh's quadrature points miss a part of the data"
# The share of a datum's square that the solver's rule may get wrong.
_MOST_MISSED = 0.05
# The solvers' rules have about twice the degree of u, and so many more.
_SPARE_DEGREES = (2, 4, 6, 8)


def unseen(problem: Problem, u: fem.Function) -> fem.Function | None:
    """Indicators of where dense samples of the data differ from a solve's; None if they agree."""
    labelled, degree = labelled_of(problem.domain), 2 * u.ufl_element().embedded_superdegree + 4
    data = [datum for _, datum in named_data(problem)]
    if not (data := [datum for datum in data if is_varying(datum)]):
        return None
    frames = Frames(labelled)
    missed = [_missed(frames, datum, degree) for datum in data]
    missed = [shares for shares in missed if total(labelled.comm, shares) > _MOST_MISSED]
    return labelled.cellwise(np.sqrt(np.sum(missed, axis=0))) if missed else None


def _missed(frames: Frames, datum: Expr | BoundaryField, degree: int) -> np.ndarray:
    """For each cell, the error of a plain rule on the datum's square, relative to the whole."""
    sides = datum.sides if isinstance(datum, BoundaryField) else None
    if isinstance(datum, BoundaryField):
        square = datum.map(lambda value: ufl.inner(value, value))
    else:
        square = ufl.inner(datum, datum)

    def integrals(at: Points, _: object = None) -> np.ndarray:
        return at.mean(at.measure * at.data(square))

    cover = AdaptiveQuadrature(frames, degree, [square], sides)
    plain = Points(frames, gauss(frames.dim - (sides is not None), degree), cover.entities)
    dense, sparse = cover(integrals), integrals(plain)
    whole = total(frames.labelled.comm, np.maximum(dense, sparse)) or 1
    return np.bincount(plain.cells, np.abs(dense - sparse), len(frames)) / whole


def quadrature_errors(
    labelled: LabelledMesh, data: Iterable[Expr | BoundaryField], degree: int
) -> np.ndarray:
    """For each cell, its part of the relative error that a solver makes where data jump or kink.

    Solves of two degrees can miss the same jump, so their difference does not show this.
    """
    frames, errors, data = Frames(labelled), np.zeros(len(labelled.names)), list(data)
    for datum in data:
        parts = datum.parts if isinstance(datum, BoundaryField) else [(None, datum, False)]
        for sides, value, _ in parts:
            if switches([value]):
                errors += _misintegrated(frames, value, sides, degree)
    for field in (t for t in terminals_of(data) if isinstance(t, ForeignField)):
        # A projection's error is orthogonal to the discrete adjoint, and so enters squared.
        volumes, values = measures(cell_points(labelled.mesh)), frames.polynomials(field)
        spread = largest(labelled.comm, values) + largest(labelled.comm, -values)
        noise = 1e-6 * largest(labelled.comm, np.abs(values))
        shares = volumes / total(labelled.comm, volumes)
        errors += shares * (field.misfits / (spread + noise or 1)) ** 2
    return errors


def _misintegrated(
    frames: Frames, datum: Expr, sides: np.ndarray | None, degree: int
) -> np.ndarray:
    """The same for one datum, by the worst of the rules that a solver may use."""
    comm, errors = frames.labelled.comm, np.zeros(len(frames))
    cover = AdaptiveQuadrature(frames, 2 * degree, [datum], sides)
    if not anywhere(comm, cover.is_cut):
        return errors
    fits = {
        t: fem.Function(t.function_space, t.x)
        for t in terminals_of([datum])
        if isinstance(t, FittedCallable)
    }
    # Layers in series conduct as the reciprocal of their coefficient does.
    is_positive = not datum.ufl_shape and not anywhere(
        comm, cover(lambda at, _: at.data(datum).min(axis=1)) <= 0
    )

    def integrals(at: Points, value: Expr) -> np.ndarray:
        values = at.data(value)
        values = values.reshape(int(np.prod(value.ufl_shape)), *values.shape[-2:])
        return at.mean(
            at.measure * (np.concatenate([values, 1 / values]) if is_positive else values)
        ).T

    exact = cover(lambda at, _: integrals(at, datum))
    sizes = summed(comm, np.abs(exact).sum(axis=0))
    sizes = np.where(sizes > 0, sizes if is_positive else sizes.sum(), 1)
    fitted, worst = ufl.replace(datum, fits), 0.0
    for spare in _SPARE_DEGREES:
        rule = gauss(frames.dim - (sides is not None), 2 * degree + spare)
        at = Points(frames, rule, cover.entities[cover.is_cut])
        misses = (integrals(at, fitted) - exact[cover.is_cut]) / sizes
        net, squares = summed(comm, [misses.sum(axis=0), np.sum(misses**2, axis=0)])
        worst = max(worst, CAUTION * np.max(np.abs(net) + np.sqrt(squares)))
        np.add.at(errors, at.cells, np.abs(misses).sum(axis=1))
    return worst * errors / (total(comm, errors) or 1)
