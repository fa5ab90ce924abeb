"""Finding data that a mesh's quadrature points miss, for problems without a bound."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.cover import Cover
from qols_fenicsx.forms.frames import Frames
from qols_fenicsx.forms.points import Points, gauss, is_varying
from qols_fenicsx.parallel import total
from qols_fenicsx.problems.problem import Problem, named_data

UNSEEN = "the mesh's quadrature points miss a part of the data"
# The share of a datum's square that the solver's rule may get wrong.
_MOST_MISSED = 0.05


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

    cover = Cover(frames, degree, [square], sides)
    plain = Points(frames, gauss(frames.dim - (sides is not None), degree), cover.entities)
    dense, sparse = cover(integrals), integrals(plain)
    whole = total(frames.labelled.comm, np.maximum(dense, sparse)) or 1
    return np.bincount(plain.cells, np.abs(dense - sparse), len(frames)) / whole
