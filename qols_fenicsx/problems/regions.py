"""Where the pressure of a flow or of a nearly incompressible solid is continuous."""

import math
from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import on_cells
from qols_fenicsx.galerkin.weak_form import Incompressibility
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import anywhere, gathered, summed

_MOST_MATERIALS = 8
# By dimension: the fewest cells of a material on which Taylor and Hood's pair is trusted.
_FEWEST_CELLS = {2: 4, 3: 12}


def incompressibility(
    hierarchy: Hierarchy,
    moduli: Sequence[Expr],
    held: BoundaryField,
    closed: BoundaryField,
    cells: np.ndarray | None = None,
) -> tuple[Incompressibility, str | None]:
    """The constraint div u = 0, and why Taylor and Hood's pair does not suit it, if it does not.

    Args:
        hierarchy: The mesh.
        moduli: The coefficients, with whose jumps the pressure jumps.
        held: The condition that gives all of u.
        closed: The boundary on which u·n is given.
        cells: Whether each owned cell has the constraint. By default all do.
    """
    labelled = hierarchy.labelled
    comm, count = labelled.comm, len(labelled.names)
    cells = np.ones(count, dtype=bool) if cells is None else cells
    samples = [on_cells(labelled, modulus, 4)[cells] for modulus in moduli]
    samples = [s.reshape(*s.shape[:2], math.prod(s.shape[2:])) for s in samples]
    rows = np.column_stack([np.zeros(cells.sum()), *(values[:, 0] for values in samples)])
    own = np.unique(rows, axis=0)[: _MOST_MATERIALS + 1]
    materials = np.unique(np.concatenate(gathered(comm, own)), axis=0)
    regions, obstacle = np.where(cells, 0, -1), None
    if (
        anywhere(comm, any(np.ptp(s, axis=1).any() for s in samples))
        or len(materials) > _MOST_MATERIALS
    ):
        obstacle = "the material varies, so it is not known where the pressure jumps"
    else:
        regions[cells] = (rows[:, None] == materials).all(axis=2).argmax(axis=1)
        sizes = summed(comm, np.bincount(regions[cells], minlength=len(materials)))
        walls = np.bincount(labelled.cells_of(held.sides), minlength=count)[cells]
        if sizes.min() < _FEWEST_CELLS[labelled.dim] or anywhere(comm, walls >= 3):
            obstacle = "some cells have too few free unknowns to fix their pressure"
    outlets = labelled.cells_of(np.setdiff1d(labelled.boundary, closed.sides))
    sealed = hierarchy.piece_sums(np.ones(len(outlets)), outlets) == 0
    return Incompressibility(regions, None, sealed), obstacle
