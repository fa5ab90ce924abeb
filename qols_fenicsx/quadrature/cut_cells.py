"""Cutting cells or sides into simplices on which the data are smooth.

A rough piece is split where an edge meets the jump or kink. That resolves a plane exactly, and it
exhausts a curve as Archimedes did the parabola.
"""

from collections.abc import Iterable
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qols_fenicsx.parallel import anywhere, gathered, total
from qols_fenicsx.quadrature.points import subdivision
from qols_fenicsx.quadrature.roughness import Detector, edges, shrunk

# By dimension: so many splits are allowed, and one more for each cell or side.
_ALLOWANCE = {1: 4_000, 2: 6_000, 3: 8_000}
# So many more are allowed while the pieces can spoil this share of the whole, as a long table's do.
_RESERVE, _POOR = {1: 36_000, 2: 36_000, 3: 0}, 1e-5
# A piece is not split once it can spoil less than this share of what all could at first.
_NEGLIGIBLE = 1e-9
_MOST_ROUNDS, _ROUNDS_IN_A_PASS = 300, 48
# A point touches a simplex within this barycentric distance, and is a corner within that.
_TOUCHING, _SAME = 1e-3, 1e-6


class Pieces(NamedTuple):
    """Simplices inside cells or sides.

    Attributes:
        owners: The position of each one's entity.
        corners: The barycentric coordinates there of its vertices.
        sizes: Its share of the entity's reference simplex.
        rough: The share of it, along its boundary, in which the data may not be smooth.
        blurs: The distance, in its barycentric coordinates, that rounding can span.
        misfits: How rough the data are, relative to the data's size.
        is_near: Whether a level set may cross it between the samples.
    """

    owners: np.ndarray
    corners: np.ndarray
    sizes: np.ndarray
    rough: np.ndarray
    blurs: np.ndarray
    misfits: np.ndarray
    is_near: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Pieces"]) -> "Pieces":
        """All of several."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> "Pieces":
        """Some of them."""
        return Pieces(*(column[chosen] for column in self))


def partition(detector: Detector, splits: np.ndarray) -> Pieces | None:
    """The pieces of the entities in which data are not smooth, sorted by entity. Collective.

    Args:
        detector: The entities and their data.
        splits: For each entity, the number of simplices along an edge that are sampled at first.

    Returns:
        None if no rank has such an entity.
    """
    is_rough, dim = np.zeros(len(splits), dtype=bool), detector.dim
    kinds = sorted(set(chain(*gathered(detector.comm, np.unique(splits).tolist()))))
    for kind in kinds:
        is_rough[splits == kind] = detector.screen(
            np.flatnonzero(splits == kind), subdivision(dim, kind)
        )
    if not anywhere(detector.comm, is_rough):
        return None
    pieces = _Cutter(detector, splits).cut(np.flatnonzero(is_rough))
    return pieces.take(np.argsort(pieces.owners, kind="stable"))


class _Cutter:
    """Splits pieces as long as an allowance lasts, and remembers where it met a jump or kink."""

    def __init__(self, detector: Detector, splits: np.ndarray):
        self._detector, self._splits, self._comm = detector, splits, detector.comm
        self._left = _ALLOWANCE[detector.dim] + total(self._comm, len(splits))
        self._poor = _POOR * total(self._comm, detector.measures)
        self._crossings, self._rounds = [detector.vertices[:0, 0]], iter(range(_MOST_ROUNDS))

    def cut(self, owners: np.ndarray) -> Pieces:
        """The pieces of these entities, and of those into which their jumps reach."""
        pieces, known = self._subdivided(owners), 0
        negligible = _NEGLIGIBLE * total(self._comm, self._stakes(pieces))
        while True:
            pieces = self._resolved(pieces, negligible)
            points = np.concatenate(gathered(self._comm, np.concatenate(self._crossings)))
            if len(points) == known:
                return pieces
            pieces, known = self._reached(pieces, points[np.lexsort(points.T)]), len(points)

    def _examined(self, owners: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> Pieces:
        return Pieces(owners, corners, sizes, *self._detector.examine(owners, corners))

    def _subdivided(self, owners: np.ndarray) -> Pieces:
        dim, splits = self._detector.dim, self._splits[owners]
        corners = [np.empty((0, dim + 1, dim + 1)), *(subdivision(dim, int(n)) for n in splits)]
        owners, counts = (np.repeat(rows, splits**dim) for rows in (owners, splits**dim))
        return self._examined(owners, np.concatenate(corners), 1 / counts)

    def _stakes(self, pieces: Pieces) -> np.ndarray:
        shares = np.maximum(pieces.rough * pieces.misfits, pieces.is_near)
        return self._detector.measures[pieces.owners] * pieces.sizes * shares

    def _resolved(self, pieces: Pieces, negligible: float) -> Pieces:
        """Split the pieces that can spoil the most, again and again."""
        for _ in islice(self._rounds, _ROUNDS_IN_A_PASS):
            stakes = self._stakes(pieces)
            whole = total(self._comm, stakes)
            left = self._left + (whole > self._poor) * _RESERVE[self._detector.dim]
            chosen = stakes > max(negligible, whole / max(left, 1))
            chosen &= pieces.blurs < 0.01
            if not (count := total(self._comm, chosen)):
                break
            self._left -= count
            own = pieces.take(chosen)
            pieces = Pieces.joined([pieces.take(~chosen), self._split(own, self._partings(own))])
        return pieces

    def _partings(self, pieces: Pieces) -> np.ndarray:
        """A point of each piece: where an edge is crossed, or else the middle of an edge."""
        detector, pairs = self._detector, edges(self._detector.dim)
        segments = detector.edges(pieces.owners, pieces.corners)
        numbers, is_grazed = (found.reshape(-1, len(pairs)) for found in detector.breaks(segments))
        vertices = pieces.corners @ detector.vertices[pieces.owners]
        lengths = detector.lengths(vertices)
        # One switch is followed at a time. An edge that is rough at its ends alone is the chord
        # of a curve, and comes next.
        ranks = np.where(numbers >= 0, numbers.max(initial=0) + 2 - numbers, is_grazed)
        ranks = ranks + (lengths / (2 * lengths.max(axis=1, keepdims=True))).round(6)
        best, rows = ranks.argmax(axis=1), np.arange(len(ranks))
        is_crossed, shares = numbers[rows, best] >= 0, np.full(len(rows), 0.5)
        chosen = (len(pairs) * rows + best)[is_crossed]
        shares[is_crossed] = detector.crossings(segments.take(chosen), numbers.ravel()[chosen])
        points = np.zeros(vertices.shape[:2])
        points[rows, pairs[best, 0]], points[rows, pairs[best, 1]] = 1 - shares, shares
        self._crossings.append(np.einsum("ni,nij->nj", points, vertices)[is_crossed])
        return points

    def _split(self, pieces: Pieces, points: np.ndarray) -> Pieces:
        """The simplices between a point of each piece and the facets that do not hold it."""
        rows, replaced = np.nonzero(points)
        corners = pieces.corners[rows]
        corners[np.arange(len(rows)), replaced] = np.einsum("ni,nij->nj", points[rows], corners)
        return self._examined(
            pieces.owners[rows], corners, (pieces.sizes[:, None] * points)[points > 0]
        )

    def _reached(self, pieces: Pieces, points: np.ndarray) -> Pieces:
        """Split the smooth pieces into which a jump reaches from a point where another was cut.

        The tip of a heater may enter those between their samples.
        """
        detector, tree = self._detector, KDTree(points)
        others = np.setdiff1d(np.arange(len(self._splits)), pieces.owners)
        touched = others[np.unique(_touching(detector.vertices[others], tree)[0])]
        pieces = Pieces.joined([pieces, self._subdivided(touched)])
        insets = pieces.blurs + pieces.rough
        smooth = np.flatnonzero(insets < _TOUCHING / 10)
        owners, corners = pieces.owners[smooth], pieces.corners[smooth]
        rows, near = _touching(corners @ detector.vertices[owners], tree)
        tips = detector.tips(owners[rows], shrunk(corners, insets[smooth])[rows], near)
        is_entered = tips.any(axis=1)
        chosen, first = np.unique(smooth[rows[is_entered]], return_index=True)
        kept = pieces.take(np.setdiff1d(np.arange(len(insets)), chosen))
        return Pieces.joined([kept, self._split(pieces.take(chosen), tips[is_entered][first])])


def _touching(vertices: np.ndarray, tree: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """Each simplex with a point in it that is not a corner, and the point's coordinates there."""
    centres, spans = vertices.mean(axis=1), vertices[:, 1:] - vertices[:, :1]
    radii = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1)
    near = tree.query_ball_point(centres, radii, return_sorted=True)
    counts = np.array([len(numbers) for numbers in near], dtype=int)
    rows, inverses = np.repeat(np.arange(len(near)), counts), np.linalg.pinv(spans[counts > 0])
    offsets = tree.data[np.fromiter(chain(*near), int)] - vertices[rows, 0]
    local = np.einsum("ni,nij->jn", offsets, inverses.repeat(counts[counts > 0], axis=0))
    local = np.vstack([1 - local.sum(axis=0), local])
    is_in = np.all((local > -_TOUCHING) & (local < 1 - _SAME), axis=0)
    rows, local = rows[is_in], local.T[is_in]
    gaps = np.linalg.norm(
        np.einsum("ni,nij->nj", local[:, 1:], spans[rows]) - offsets[is_in], axis=1
    )
    is_in, local = gaps < _TOUCHING * radii[rows], local * (local > _SAME)
    return rows[is_in], (local / local.sum(axis=1, keepdims=True))[is_in]
