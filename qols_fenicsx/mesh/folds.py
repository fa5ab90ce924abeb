"""Finding where a curved cell folds over, by Bernstein bounds on its Jacobian determinant.

The determinant is a polynomial, and lies between its least and greatest Bernstein coefficient.
Where those leave its sign open, the cell is halved, which tightens them.
"""

from functools import cache
from itertools import product

import basix
import numpy as np

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import restricted
from qols_fenicsx.mesh.reference import bernstein, cofactors

# A determinant below this share of the straight twin's counts as zero.
_PINCHED = 1e-8
# A sign that is still open on pieces of 2**-6 times the cell's size counts as a fold.
_HALVINGS = 6
_CHUNK = 512


def find_fold(element: basix.finite_element.FiniteElement, nodes: np.ndarray) -> np.ndarray | None:
    """A point at which one of these cells folds over or pinches, if there is any.

    Args:
        element: The element of the maps.
        nodes: The cells' nodes, as (cells, nodes, dim). Their vertices must span simplices.
    """
    dim = nodes.shape[2]
    lattice, to_bernstein = _determinant_points(dim, dim * (element.degree - 1))
    table = element.tabulate(1, lattice[:, 1:].copy())[..., 0]
    offsets = nodes - nodes[:, :1]
    twins = np.linalg.det(offsets[:, 1 : dim + 1])
    whole = np.tile(np.eye(dim + 1), (len(nodes), 1, 1))
    pending = [(np.arange(len(nodes)), whole, 0)]
    while pending:
        cells, corners, depth = pending.pop()
        if len(cells) > _CHUNK:
            pending.append((cells[_CHUNK:], corners[_CHUNK:], depth))
            cells, corners = cells[:_CHUNK], corners[:_CHUNK]
        pieces = restricted(element, offsets[cells], corners) if depth else offsets[cells]
        jacobians = np.einsum("cni,jpn->ijcp", pieces, table[1:], optimize=True)
        determinants = np.sum(jacobians[0] * cofactors(jacobians)[0], axis=0)
        ratios = determinants * (2.0**depth / twins[cells, None])
        is_open = (ratios @ to_bernstein.T).min(axis=1) <= _PINCHED
        if not is_open.any():
            continue
        cells, corners, pieces, ratios = (a[is_open] for a in (cells, corners, pieces, ratios))
        if ratios.min() <= _PINCHED or depth == _HALVINGS * dim:
            worst, point = np.unravel_index(ratios.argmin(), ratios.shape)
            return nodes[cells[worst], 0] + table[0, point] @ pieces[worst]
        pending.append((np.tile(cells, 2), _halves(corners), depth + 1))
    return None


@cache
def _determinant_points(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points, and the matrix from a polynomial's values there to its coefficients."""
    powers = np.array([p for p in product(range(degree + 1), repeat=dim + 1) if sum(p) == degree])
    return powers / degree, np.linalg.inv(bernstein(powers, powers / degree))


def _halves(corners: np.ndarray) -> np.ndarray:
    """The simplices cut at their longest edges, with their orientation kept."""
    pairs, rows = bisection_rule.edges(corners.shape[1] - 1), np.arange(len(corners))
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    start, end = pairs[lengths.argmax(axis=1)].T
    first, second = corners.copy(), corners.copy()
    first[rows, start] = second[rows, end] = (corners[rows, start] + corners[rows, end]) / 2
    return np.concatenate([first, second])
