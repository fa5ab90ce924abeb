"""Telling whether two weak forms on one mesh have the same matrices."""

import hashlib

import numpy as np

from qols_fenicsx.data.transfer import fingerprint
from qols_fenicsx.galerkin.law import CHUNK
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.points import Points, gauss


def have_same_operator(first: WeakForm, second: WeakForm) -> bool:
    """Whether they differ only in their loads and in the values that they hold. Collective."""
    if not (first.law.is_linear and second.law.is_linear):
        return False
    return not anywhere(first.hierarchy.labelled.comm, _digest(first) != _digest(second))


def _digest(form: WeakForm) -> bytes:
    """A hash of this rank's data, of how the law combines them, and of what is held."""
    law, frames, digest = form.law, form.frames, hashlib.sha256()
    on_facets = (law.robin | law.contact).parts
    for datum in [*form.coefficients, *(part.value for part in on_facets)]:
        digest.update(fingerprint(datum, frames.labelled.mesh))
    centres = Points(frames, gauss(frames.dim, 1), np.arange(len(frames)))
    sides = np.sort(np.concatenate([np.empty(0, int), *(part.sides for part, _ in form.dirichlet)]))
    arrays = [sides, form.held(sides), *(part.sides for part in on_facets)]
    arrays += [] if form.constraint is None else [form.constraint.regions, form.constraint.sealed]
    for array in [*arrays, *(tangent for _, tangent in law.tangents(centres, CHUNK // 100))]:
        digest.update(np.ascontiguousarray(array).tobytes() + b"|")
    return digest.digest()
