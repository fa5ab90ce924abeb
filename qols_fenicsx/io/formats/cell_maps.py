"""From a file's cells of higher order to the nodes of DOLFINx's equispaced Lagrange cells."""

import basix
import numpy as np

from qols_fenicsx.io.formats.records import Elements, MeshFile, number_sets

HIGHEST_ORDER = 5
# As shares of a cell's size: how far off a straight cell, and off each other, nodes may lie.
_STRAIGHT, _SAME = 1e-9, 1e-6


def cell_maps(file: MeshFile, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """The nodes of these of the file's cells, as (cells, nodes, dim), and their order.

    The order is 1 if all the cells are straight.
    """
    dim = file.dim
    blocks = [block for block in file.elements if block.dim == dim]
    order = max(block.order for block in blocks)
    target, points = _places(dim, order), file.points[:, :dim]
    maps = []
    for block in blocks:
        nodes = points[block.nodes]
        is_warped = file.may_be_warped and _is_warped(block, nodes)
        maps.append(_resampling(block.layout, is_warped, target) @ nodes)
    nodes = np.concatenate(maps)[chosen]
    corners = nodes[:, : dim + 1]
    if (np.abs(nodes - target @ corners) <= _slack(nodes, _STRAIGHT)).all():
        return corners, 1
    if order > HIGHEST_ORDER:
        raise ValueError(
            f"its cells are curved to order {order}, but {HIGHEST_ORDER} is the highest. "
            "Mesh at a lower order, or straighten them with curved=False"
        )
    return nodes, order


def numbered_nodes(
    points: np.ndarray, cells: np.ndarray, maps: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points and cells with the other nodes appended, so that vertices keep their numbers."""
    dim = points.shape[1]
    weights = np.rint(order * _places(dim, order)[dim + 1 :]).astype(np.int64)
    keys = np.where(weights > 0, cells[:, None] * order + weights, -1)
    numbers, first = number_sets(keys.reshape(-1, dim + 1))
    numbers, given = numbers.reshape(len(cells), -1), maps[:, dim + 1 :]
    nodes = given.reshape(-1, dim)[first]
    apart = (np.abs(nodes[numbers] - given) > _slack(maps, _SAME)).any(axis=2)
    if apart.any():
        raise ValueError(
            f"two cells give different shapes to the edge or face that they share, near "
            f"{given[apart][0].round(9).tolist()}. Straighten them with curved=False"
        )
    return np.concatenate([points, nodes]), np.column_stack([cells, len(points) + numbers])


def _slack(nodes: np.ndarray, share: float) -> np.ndarray:
    size = np.ptp(nodes, axis=1).max(axis=1) * share + 1e-14 * np.abs(nodes).max(axis=(1, 2))
    return size[:, None, None]


def _places(dim: int, order: int, variant: str = "equispaced") -> np.ndarray:
    """The barycentric coordinates of the nodes, in DOLFINx's order."""
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    x = basix.create_element(basix.ElementFamily.P, cell, order, basix.LagrangeVariant[variant])
    return np.column_stack([1 - x.points.sum(axis=1), x.points])


def _warped_places(layout: np.ndarray) -> np.ndarray:
    """Where a layout's nodes lie in Basix's default Lagrange element."""
    dim, order = layout.shape[1] - 1, int(layout[0, 0])
    distances = np.abs(layout[:, None] - order * _places(dim, order)).sum(axis=2)
    return _places(dim, order, "gll_warped")[distances.argmin(axis=1)]


def _is_warped(block: Elements, nodes: np.ndarray) -> bool:
    """Whether the nodes along the cells' first edges are spaced as Gauss-Lobatto points.

    DOLFINx writes such nodes as they are, and does not say so.
    """
    if block.order < 3 or not len(nodes):
        return False
    first, last = block.dim + 1, block.dim + block.order - 1
    lengths = np.linalg.norm(nodes[:, [last, 1]] - nodes[:, [first, 0]], axis=2)
    even, warped = (
        places[last, 1] - places[first, 1]
        for places in (block.layout / block.order, _warped_places(block.layout))
    )
    return bool(np.mean(lengths[:, 0] > lengths[:, 1] * (even + warped) / 2) > 0.5)


def _resampling(layout: np.ndarray, is_warped: bool, target: np.ndarray) -> np.ndarray:
    """The matrix from a cell's nodes to the values of its map at the barycentric `target`."""
    places = _warped_places(layout) if is_warped else layout / layout[0, 0]
    matrix = np.linalg.solve(_basis(layout, places).T, _basis(layout, target).T).T
    # A node that is already in its place keeps every bit.
    return np.where(np.abs(matrix - np.rint(matrix)) < 1e-10, np.rint(matrix), matrix)


def _basis(layout: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A polynomial for each node, at some places, as (places, nodes).

    Each is a bubble of the node's own edge, face or cell, so an incomplete cell is blended from
    its edges. Those of a complete cell span all polynomials of its order.
    """
    support, x = layout > 0, places[:, None]
    rest = (1 - (x * support).sum(axis=2, keepdims=True)) / support.sum(axis=1, keepdims=True)
    return np.where(support, x * (x + rest) ** np.maximum(layout - 1, 0), 1).prod(axis=2)
