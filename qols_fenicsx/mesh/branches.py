"""How joints cut the patches of cells around the vertices, edges and facets that lie on them."""

import numpy as np

from qols_fenicsx.mesh.bisection_rule import mix, name_of
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.pieces import linked
from qols_fenicsx.parallel import gathered


def find_branches(labelled: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """Number the *branches*: the parts into which some facets cut the patch around a simplex.

    Two cells of a patch are in one branch if a path through its other facets leads from one to
    the other. So a patch on the rim of a joint that ends inside the mesh stays whole.

    Args:
        labelled: The mesh.
        sides: Both sides of the facets, as far as they are this rank's.

    Returns:
        For each owned cell and each set of its vertices, the branch that the cell is in; or zero
        if that patch is whole. Bit `i` of a set stands for the vertex with the `i`-th least name.
    """
    comm, count = labelled.comm, labelled.dim + 1
    names, members = np.sort(labelled.names, axis=1), _members(count)
    cells, local = labelled.pairs(sides).T
    is_cut = np.zeros(names.shape, dtype=bool)
    is_cut[cells, np.argmax(names[cells] == labelled.names[cells, local][:, None], axis=1)] = True

    def simplices(chosen: np.ndarray) -> np.ndarray:
        return mix(names[chosen] @ members.T.astype(np.uint64))

    # Facet i lies opposite vertex i, and so holds the sets without that vertex.
    cells, facets = np.nonzero(is_cut)
    own = simplices(cells)[~members.T[facets] & members.any(axis=1)]
    on_joints = np.unique(np.concatenate(gathered(comm, np.unique(own))))
    near = np.flatnonzero(np.isin(mix(names), on_joints).any(axis=1))
    rows, sets = np.nonzero(np.isin(every := simplices(near), on_joints))
    cells, patches = near[rows], every[rows, sets]

    visits, facets = np.nonzero(~members[sets] & ~is_cut[cells])
    facet_names = mix(names.sum(axis=1)[cells[visits]] - names[cells[visits], facets])
    passages = name_of(np.column_stack([mix(facet_names), patches[visits]]))
    branches = 1 + linked(comm, len(cells), visits, passages)

    found = np.unique(np.column_stack([patches, branches.astype(np.uint64)]), axis=0)
    found = np.unique(np.concatenate(gathered(comm, found)), axis=0)[:, 0]
    table = np.zeros((len(names), len(members)), dtype=np.int32)
    table[cells, sets] = branches * np.isin(patches, found[1:][found[1:] == found[:-1]])
    return table


def vertex_sets(weights: np.ndarray) -> np.ndarray:
    """The set of the vertices at which each row of barycentric weights is not zero."""
    return (weights != 0) @ (1 << np.arange(weights.shape[-1]))


def _members(count: int) -> np.ndarray:
    return (np.arange(1 << count)[:, None] >> np.arange(count)) & 1 == 1
