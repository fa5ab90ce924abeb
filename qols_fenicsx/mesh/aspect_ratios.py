"""How flat a mesh's cells are. Point smoothers and weights by facet size need round ones."""

from weakref import WeakKeyDictionary

import numpy as np

from qols_fenicsx.mesh.labelled import LabelledMesh, diameters
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import total

# A cell is flat if its diameter is this many times its least height. Gmsh's usual ones have 2 to 4.
_FLAT = 8.0
_MANY = 0.02

_ratios: WeakKeyDictionary[LabelledMesh, np.ndarray] = WeakKeyDictionary()


def heights(labelled: LabelledMesh) -> np.ndarray:
    """The height of each owned cell over each of its facets."""
    adjugates = cofactors(labelled.jacobians)
    volumes = np.abs(np.einsum("in,in->n", labelled.jacobians[:, 0], adjugates[:, 0]))
    normals = np.concatenate([adjugates.sum(axis=1, keepdims=True), adjugates], axis=1)
    return (volumes / np.linalg.norm(normals, axis=0)).T


def has_flat_cells(labelled: LabelledMesh, ratio: float = _FLAT) -> bool:
    """Whether many cells are this flat, as in a thin wall or a boundary layer."""
    if labelled not in _ratios:
        _ratios[labelled] = diameters(labelled.mesh) / heights(labelled).min(axis=1)
    return total(labelled.comm, _ratios[labelled] > ratio) > _MANY * labelled.num_cells
