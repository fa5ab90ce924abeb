"""Unfolding curved cells, by raising the Bernstein coefficients of their Jacobian determinants.

What is inside the solids or in their plane faces moves first, since that leaves the shape as it
is. Only the cells that still fold may then bend their facets away from the model.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qols_fenicsx.io.mesher.modes import Determinant

# Shares of a cell's mean determinant: the least that will do, and the least that is left alone.
_VALID, _GOOD = 0.03, 0.15
# For each pass: the cells below which quality it takes up, its aim, and its layers of neighbours.
_PASSES = ((_GOOD, 0.3, 1), (2 * _VALID, 0.15, 2), (_VALID, 0.08, 2))
_ITERATIONS, _MEMORY = 40, 8
# How much more readily a free mode moves than one on the model, once that is let go.
_RELUCTANCE = 30.0
_DRAW_BACK = 0.7

type Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass
class CurvedMesh:
    """Cells whose maps share coefficients.

    Attributes:
        order: The order of the maps.
        cells: The numbers of each cell's coefficients. Straight cells have positive determinants.
        values: The coefficients.
        freedom: For each, the projection onto the directions in which it may move.
    """

    order: int
    cells: np.ndarray
    values: np.ndarray
    freedom: np.ndarray

    @property
    def dim(self) -> int:
        """The dimension."""
        return self.values.shape[1]

    @cached_property
    def determinant(self) -> Determinant:
        """The bounds on the determinants of such maps."""
        return Determinant(self.dim, self.order)

    def straight_determinants(self) -> np.ndarray:
        """The determinants of the straight cells on the same vertices."""
        corners = self.values[self.cells[:, : self.dim + 1]]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    def qualities(self) -> np.ndarray:
        """A lower bound on each cell's determinant, over its mean or its straight twin's."""
        maps, qualities = self.values[self.cells], np.ones(len(self.cells))
        is_curved = maps[:, self.dim + 1 :].any(axis=(1, 2))
        bounds = self.determinant(maps[is_curved])
        qualities[is_curved] = bounds[:, :-1].min(axis=1) / _scales(bounds)
        return qualities

    def folded(self) -> np.ndarray:
        """Whether each cell folds over, or nearly so."""
        return self.qualities() < _VALID


def untangle(mesh: CurvedMesh) -> None:
    """Unfold what cells can be unfolded without a change of shape."""
    for least, aim, layers in _PASSES:
        chosen = mesh.qualities() < least
        for _ in range(layers - 1):
            chosen = _sharing(mesh, mesh.cells[chosen, mesh.dim + 1 :])
        _optimise(mesh, chosen, aim, mesh.freedom)


def force(mesh: CurvedMesh) -> None:
    """Unfold the rest, by drawing their facets back from the model."""
    for aim in (0.08, 0.08, 0.15):
        folded = mesh.folded()
        modes, freedom = mesh.cells[folded, mesh.dim + 1 :], mesh.freedom.copy()
        pinned = modes[~freedom[modes].any(axis=(2, 3))]
        freedom[pinned] = np.eye(mesh.dim) / _RELUCTANCE
        _optimise(mesh, _sharing(mesh, modes), aim, freedom)
    # This ends, since straight cells are valid.
    while (folded := mesh.folded()).any():
        mesh.values[np.unique(mesh.cells[folded, mesh.dim + 1 :])] *= _DRAW_BACK


def _scales(bounds: np.ndarray) -> np.ndarray:
    return np.maximum(bounds[:, :-1].mean(axis=1), bounds[:, -1])


def _sharing(mesh: CurvedMesh, coefficients: np.ndarray) -> np.ndarray:
    """Whether each cell has one of these coefficients."""
    is_listed = np.zeros(len(mesh.values), dtype=bool)
    is_listed[coefficients] = True
    return is_listed[mesh.cells].any(axis=1)


def _optimise(mesh: CurvedMesh, chosen: np.ndarray, aim: float, freedom: np.ndarray) -> None:
    """Move the coefficients of some cells, to lessen the shortfall of all bounds from the aim."""
    moving = np.unique(mesh.cells[chosen])
    moving = moving[freedom[moving].any(axis=(1, 2))]
    if not len(moving):
        return
    dim, determinant = mesh.dim, mesh.determinant
    cells = mesh.cells[_sharing(mesh, moving)]
    slots = np.full(len(mesh.values), len(moving))
    slots[moving] = np.arange(len(moving))
    slots, maps = slots[cells], mesh.values[cells]
    maps[:, : dim + 1] -= maps[:, :1].copy()
    bounds = determinant(maps)
    scales = np.repeat(_scales(bounds)[:, None], bounds.shape[1], axis=1)
    # A straight twin that shrinks counts for as much as all the other bounds together.
    weights = np.ones(bounds.shape[1])
    scales[:, -1], weights[-1] = bounds[:, -1], len(weights)
    aims = np.where(weights > 1, 0.4, aim)
    frames = _frames(mesh, maps, slots, scales[:, 0], freedom[moving])

    def shifts(x: np.ndarray) -> np.ndarray:
        return np.concatenate([(frames @ x.reshape(-1, dim, 1))[..., 0], np.zeros((1, dim))])

    # A cell that is far above the aim is looked at again only when it has moved enough to matter.
    seen, margins = np.zeros((len(moving) + 1, dim)), (bounds / scales - aims).min(axis=1)
    drifts = np.zeros(len(cells))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        shift = shifts(x)
        drifts[:] += (
            np.linalg.norm(x.reshape(-1, dim) - seen[:-1], axis=1)
            .take(slots, mode="clip")
            .sum(axis=1, where=slots < len(moving))
        )
        seen[:-1] = x.reshape(-1, dim)
        near = np.flatnonzero(margins <= drifts)
        bounds, minors = determinant.with_cofactors(maps[near] + shift[slots[near]])
        excess = bounds / scales[near] - aims
        margins[near], drifts[near] = excess.min(axis=1), 0
        is_short = margins[near] < 0
        short, shortfall = near[is_short], np.minimum(excess[is_short], 0)
        slopes = determinant.gradient(minors[:, :, is_short], weights * shortfall / scales[short])
        gradient = _summed(slots[short], slopes, len(moving))
        return np.sum(weights * shortfall**2) / 2, (frames.mT @ gradient[..., None]).ravel()

    before, volumes = mesh.values.copy(), mesh.straight_determinants()
    mesh.values[moving] += shifts(_minimum(objective, len(moving) * dim, aim**2 / 50))[:-1]
    while (flat := mesh.straight_determinants() < 0.1 * volumes).any():
        vertices = mesh.cells[flat, : dim + 1]
        mesh.values[vertices] = before[vertices]


def _frames(
    mesh: CurvedMesh, maps: np.ndarray, slots: np.ndarray, scales: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """For each coefficient, axes along which a unit step changes its cells' bounds by about 1.

    In these the problem is as well conditioned for flat or small cells as for any.
    """
    dim, determinant = mesh.dim, mesh.determinant
    spans = maps[:, 1 : dim + 1] - maps[:, :1]
    normals = np.linalg.inv(spans) * (np.linalg.det(spans) / scales)[:, None, None]
    table = determinant.table
    moments = np.einsum("apn,bpn->nab", table, table) / table.shape[1]
    blocks = normals[:, None] @ moments @ normals[:, None].mT
    metric = 16 * _summed(slots, blocks.reshape(*slots.shape, -1), len(freedom))
    metric = metric.reshape(-1, dim, dim)
    size = np.linalg.norm(freedom, ord=2, axis=(1, 2))[:, None, None]
    allowed, trace = freedom / size, np.trace(metric, axis1=1, axis2=2)[:, None, None]
    values, axes = np.linalg.eigh(allowed @ metric @ allowed + trace * (np.eye(dim) - allowed))
    values = np.maximum(values, 1e-12 * values[:, -1:])
    return np.sqrt(size) * allowed @ (axes / np.sqrt(values)[:, None])


def _summed(slots: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """The sum of the rows in each slot below `count`."""
    columns = rows.reshape(slots.size, rows.shape[-1]).T
    return np.column_stack([np.bincount(slots.ravel(), c, count + 1)[:count] for c in columns])


def _minimum(objective: Objective, size: int, enough: float) -> np.ndarray:
    """Where some steps of L-BFGS lead from zero."""
    x = np.zeros(size)
    value, gradient = objective(x)
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
    for _ in range(_ITERATIONS):
        if value <= enough or not gradient.any():
            break
        step, factors = -gradient, []
        for s, y, product in reversed(history):
            factors.append(s @ step / product)
            step = step - factors[-1] * y
        step *= history[-1][2] / (history[-1][1] @ history[-1][1]) if history else 0.1
        for (s, y, product), factor in zip(history, reversed(factors), strict=True):
            step += (factor - y @ step / product) * s
        for _ in range(12):
            new_value, new_gradient = objective(x + step)
            if new_value <= value + 1e-4 * (gradient @ step):
                break
            step /= 3
        else:
            break
        if (product := step @ (new_gradient - gradient)) > 0:
            history.append((step, new_gradient - gradient, product))
        x, value, gradient = x + step, new_value, new_gradient
    return x
