"""Telling from samples where data jump or kink, on simplices inside cells or sides.

A lattice reaches its simplex's boundary up to round-off. So no jump hides along a facet or at a
vertex, and one that lies on the facet itself does not count.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qols_fenicsx.parallel import anywhere, largest
from qols_fenicsx.quadrature.frames import Frames, legendre, multi_indices
from qols_fenicsx.quadrature.points import Points, Rule, gauss
from qols_fenicsx.quadrature.switches import Switch

# By dimension: the steps along a lattice's edge, and the degrees of two fits to its values.
_LATTICE = {1: (12, 3, 6), 2: (8, 3, 5), 3: (6, 2, 4)}
# Across a plane jump or kink, the higher fit leaves over this share of the lower one's misfit.
_ROUGH = 0.02
# Lattices at these distances from a simplex's boundary tell how deep its roughness reaches.
_INSETS = (*(0.05 / 2.5 ** np.arange(9)), 1e-6, 1e-8, 1e-10)
# An eighth of an interval leaves all of its largest fourth difference at a jump, about an eighth
# at a kink, and a 4,096th on smooth data.
_BROKEN = 1 / 200
# The sizes of the copies of a simplex in which the tip of a corner is sought.
_SCALES = (1 / 4096, 1 / 256, 1 / 16)
# A break within so many times the blur of an end of an edge counts as one at that end.
_MARGIN = 1000
_NOISE, _CHUNK = 1e-13, 200_000


class Segments(NamedTuple):
    """Lines inside cells or sides.

    Attributes:
        owners: The position of each one's entity.
        ends: The barycentric coordinates there of its ends.
        margins: The share of it at each end in which no break is sought.
    """

    owners: np.ndarray
    ends: np.ndarray
    margins: np.ndarray

    def take(self, chosen: np.ndarray) -> "Segments":
        """Some of them."""
        return Segments(*(column[chosen] for column in self))


@cache
def lattice(dim: int) -> np.ndarray:
    """The barycentric coordinates of the samples on a simplex.

    Each edge has two more near its ends, where a cut leaves the tip of a corner.
    """
    steps, ends = _LATTICE[dim][0], np.eye(dim + 1)[edges(dim)]
    tips = np.concatenate(ends + (ends[:, ::-1] - ends) / (16 * steps))
    return np.concatenate([multi_indices(dim, steps) / steps, tips])


@cache
def edges(dim: int) -> np.ndarray:
    """The ends of a simplex's edges."""
    return np.array([*combinations(range(dim + 1), 2)])


def misfits(values: np.ndarray, dim: int, degree: int | None = None) -> np.ndarray:
    """How far values on the lattice are from their polynomial fit."""
    remainder = _remainder(dim, _LATTICE[dim][1] if degree is None else degree)
    distances = (values - values[..., :1]).reshape(-1, len(remainder)) @ remainder
    return np.abs(distances, out=distances).reshape(values.shape)


@cache
def _remainder(dim: int, degree: int) -> np.ndarray:
    basis = np.linalg.qr(legendre(dim, degree)(lattice(dim))[0].T)[0]
    return np.eye(len(basis)) - basis @ basis.T


def shrunk(corners: np.ndarray, insets: np.ndarray) -> np.ndarray:
    """The corners of simplices, moved inside by this much of each barycentric coordinate."""
    inward = corners.sum(axis=1, keepdims=True) - corners.shape[1] * corners
    return corners + insets[:, None, None] * inward


class Detector:
    """Samples the switches of some data. All its methods are collective.

    A simplex is given by its *owner*, the position of its entity, and by the barycentric
    coordinates there of its corners.

    Args:
        frames: The mesh.
        dim: The dimension of the entities.
        entities: The cells or sides.
        switches: Those of the data.
        poles: Their parts that may be unbounded. Where one is, no maximum bounds an error.

    Attributes:
        vertices: The entities' vertices, as (entity, vertex, coordinate).
        measures: Their lengths, areas or volumes.
        blur: For each, the barycentric distance that the rounding of coordinates can span.
    """

    def __init__(
        self,
        frames: Frames,
        dim: int,
        entities: np.ndarray,
        switches: Sequence[Switch],
        poles: Sequence[Switch],
    ):
        self.comm, self.dim = frames.labelled.comm, dim
        self._frames, self._entities = frames, entities
        self._switches, self._poles = switches, poles
        centres = Points(frames, gauss(dim, 1), entities)
        self.vertices = frames.vertices[:, centres.cells[:, None], centres.places].transpose(
            1, 2, 0
        )
        self.measures = centres.measure[:, 0]
        heights = self.measures / self.lengths(self.vertices).max(axis=1) ** (dim - 1)
        self.blur = 8 * np.finfo(float).eps * (1 + np.abs(self.vertices).max(axis=(1, 2)) / heights)
        self._is_level_set = np.array([switch.is_level_set for switch in switches])
        self._scales = np.full(len(switches), 1e-300)

    def lengths(self, vertices: np.ndarray) -> np.ndarray:
        """Those of the edges of simplices."""
        first, second = edges(self.dim).T
        return np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2)

    def blurs(self, owners: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The blur in the barycentric coordinates of simplices, up to a twentieth."""
        slopes, is_whole = np.full(len(owners), np.inf), np.linalg.det(corners) != 0
        slopes[is_whole] = np.abs(np.linalg.inv(corners[is_whole])).max(axis=(1, 2))
        return np.minimum(self.blur[owners] * slopes, _INSETS[0])

    def edges(self, owners: np.ndarray, corners: np.ndarray) -> Segments:
        """Those of simplices, moved inside by the blur."""
        blurs, pairs = self.blurs(owners, corners), edges(self.dim)
        ends = shrunk(corners, blurs)[:, pairs].reshape(-1, 2, self.dim + 1)
        margins = np.minimum(_MARGIN * blurs, 0.01)
        return Segments(owners.repeat(len(pairs)), ends, margins.repeat(len(pairs)))

    def screen(self, owners: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Whether each of these entities is rough in a simplex of a subdivision that they share."""
        dim, count, is_rough = self.dim, len(corners), np.zeros(len(owners), dtype=bool)
        size, inner = _CHUNK // (count * len(lattice(dim))) + 1, lattice(dim).min(axis=1).argmax()
        # The blur of tiny entities is larger, so they are sampled further inside.
        orders = np.ceil(np.log2(self.blur[owners]) / 4)
        for order in range(int(largest(self.comm, np.r_[orders, -99])), -14, -1):
            rows, inset = np.flatnonzero(orders == order), count ** (1 / dim) * 16.0**order
            inside = shrunk(corners, np.full(count, inset := min(inset, _INSETS[0])))
            for start in range(0, int(largest(self.comm, len(rows))), size):
                chunk = rows[start : start + size]
                values = self._values(owners[chunk], (lattice(dim) @ inside).reshape(-1, dim + 1))
                values = values.reshape(len(values), -1, len(lattice(dim)))
                # A switch may be singular on a boundary, so its size is that at inner points.
                sizes = [largest(self.comm, np.abs(own[:, inner])) for own in values]
                self._scales = np.maximum(self._scales, sizes)
                found = self._roughness(values, inset)
                is_found = found[self._is_level_set].any(axis=0) | self._is_near(values)
                doubtful = np.flatnonzero(found.any(axis=0) & ~is_found)
                simplices = owners[chunk[doubtful // count]], inside[doubtful % count]
                shown = values[:, doubtful], found[:, doubtful]
                is_found[doubtful] = self._is_broken(*simplices, *shown)
                is_rough[chunk] = is_found.reshape(-1, count).any(axis=1)
        return is_rough

    def examine(self, owners: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, ...]:
        """What the samples show on simplices, as the last four attributes of `Pieces`."""
        blurs = self.blurs(owners, corners)
        values = self._on_lattice(owners, corners, blurs)
        found = self._roughness(values, blurs)
        rows = np.flatnonzero(found.any(axis=0))
        found[:, rows] *= ~self.is_singular(owners[rows], corners[rows])
        rough, rows, smooth = np.zeros(len(owners)), np.flatnonzero(found.any(axis=0)), 0.0
        for inset in _INSETS:
            if not anywhere(self.comm, len(rows) > 0):
                break
            rough[rows], depths = 1 - smooth, np.maximum(inset, blurs[rows])
            inner = self._on_lattice(owners[rows], corners[rows], depths)
            is_seen = (found[:, rows] * self._roughness(inner, blurs[rows])).any(axis=0)
            rows, smooth = rows[~is_seen], (1 - (self.dim + 1) * inset) ** self.dim
        rough[rows] = 1 - smooth
        return rough, blurs, found.max(axis=0), self._is_near(values)

    def tips(self, owners: np.ndarray, corners: np.ndarray, near: np.ndarray) -> np.ndarray:
        """For each simplex, a point where it is rough near a given one; or zeros if there is none.

        Both are in its own barycentric coordinates. Ever smaller copies of it are sampled there.
        """
        tips, blurs = np.zeros(near.shape), self.blurs(owners, corners)
        for scale in _SCALES:
            points = (1 - scale) * near[:, None] + scale * lattice(self.dim)
            values = self._values(owners, points @ corners)
            found = self._roughness(values, blurs / scale)
            rows = np.flatnonzero(found.any(axis=0))
            shown = values[found[:, rows].argmax(axis=0), rows]
            shown = np.where(
                self._is_level_set[found[:, rows].argmax(axis=0), None], shown > 0, shown
            )
            tips[rows] = points[rows, misfits(shown, self.dim, 1).argmax(axis=1)]
        return tips

    def breaks(self, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The first switch that breaks on each segment, or -1; and whether one does at an end."""
        owners, ends, margins = segments
        whole = self._differences(owners, ends, 0 * margins, 1 + 0 * margins).max(axis=(0, 2))
        rows, numbers = np.flatnonzero(whole > _NOISE), np.full(len(owners), -1)
        low, width = margins[rows], 1 - 2 * margins[rows]
        found = self._differences(owners[rows], ends[rows], low, width)
        sizes, is_grazed = found.max(axis=2), np.zeros(len(owners), dtype=bool)
        is_grazed[rows] = whole[rows] > 4 * sizes.max(axis=0)
        which = np.where(self._is_level_set[:, None], 99 * (sizes > 0), sizes).argmax(axis=0)
        first = found[which, np.arange(len(rows))]
        low = low + width * first.argmax(axis=1) / 32
        found = self._differences(owners[rows], ends[rows], low, width / 8)
        least = np.maximum(_BROKEN * first.max(axis=1), _NOISE / 10)
        numbers[rows] = np.where(found[which, np.arange(len(rows))].max(axis=1) > least, which, -1)
        return numbers, is_grazed

    def crossings(self, segments: Segments, numbers: np.ndarray) -> np.ndarray:
        """The share of each segment at which the switch with this number breaks.

        The search ends early in a steep layer, so that a cut beside one keeps its distance.
        """
        owners, ends, margins = segments
        rows, places, low, width = (
            np.arange(len(owners)),
            0.5 + 0 * margins,
            margins,
            1 - 2 * margins,
        )
        least = np.zeros(len(rows))
        while anywhere(self.comm, len(rows) > 0):
            found = self._differences(owners[rows], ends[rows], low, width)
            found = found[numbers[rows], np.arange(len(rows))]
            is_seen = found.max(axis=1) > np.maximum(least, _NOISE / 10)
            low, width = low + width * found.argmax(axis=1) / 32, width / 8
            places[rows[is_seen]] = (low + width / 2)[is_seen]
            is_open = is_seen & (width > margins[rows] / (8 * _MARGIN))
            least = _BROKEN * found.max(axis=1)[is_open]
            rows, low, width = rows[is_open], low[is_open], width[is_open]
        return places

    def _values(
        self, owners: np.ndarray, points: np.ndarray, others: Sequence[Switch] = ()
    ) -> np.ndarray:
        """The switches as (switch, owner, point), at shared points or at each one's own."""
        at = Points(self._frames, Rule(points, np.zeros(points.shape[:-1])), self._entities[owners])
        wanted = others or self._switches
        values = np.zeros((len(wanted), len(owners), points.shape[-2]))
        for rows, switch in zip(values, wanted, strict=True):
            if switch.sides is None:
                rows[:] = at.interpreted(switch.value)
            else:
                chosen = np.isin(at.entities, switch.sides)
                rows[chosen] = at.part(chosen).interpreted(switch.value)
        values[~np.isfinite(values)] = 0
        return values

    def _on_lattice(
        self, owners: np.ndarray, corners: np.ndarray, insets: np.ndarray
    ) -> np.ndarray:
        return self._values(owners, lattice(self.dim) @ shrunk(corners, insets))

    def _differences(
        self, owners: np.ndarray, ends: np.ndarray, low: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """The sizes of the fourth differences along a stretch of each segment."""
        shares = low[:, None] + width[:, None] * np.linspace(0, 1, 33)
        values = self._values(owners, ends[:, :1] + shares[..., None] * np.diff(ends, axis=1))
        sizes = np.maximum(self._scales[:, None], np.abs(values).max(axis=2))[..., None]
        values = np.where(self._is_level_set[:, None, None], values > 0, values / sizes)
        return np.abs(np.diff(values, 4))

    def _roughness(self, values: np.ndarray, blurs: np.ndarray | float) -> np.ndarray:
        """For each switch and lattice, the misfit over the switch's size; or zero if smooth."""
        found, low, high = np.zeros(values.shape[:2]), values.min(axis=2), values.max(axis=2)
        for i, own in enumerate(values):
            if self._is_level_set[i]:
                found[i] = (low[i] <= 0) & (high[i] > 0)
                continue
            size = np.maximum(self._scales[i], np.maximum(high[i], -low[i]))
            rest = misfits(own, self.dim, _LATTICE[self.dim][2]).max(axis=1)
            where = np.flatnonzero(rest > _NOISE * size + 2 * blurs * (high[i] - low[i]))
            lower = misfits(own[where], self.dim).max(axis=1)
            found[i, where] = (rest[where] > _ROUGH * lower) * lower / size[where]
        return found

    def _is_broken(
        self, owners: np.ndarray, corners: np.ndarray, values: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """Whether a misfit comes from a jump or a kink, and not from smooth data that are steep.

        Those cross a line from the worst sample to a corner, with differences of the misfit's size.
        """
        width, is_broken = self.dim + 1, np.zeros(len(owners), dtype=bool)
        if not anywhere(self.comm, len(owners) > 0):
            return is_broken
        which, rows = found.argmax(axis=0), np.arange(len(owners))
        shown = values[which, rows]
        rest = misfits(shown, self.dim, _LATTICE[self.dim][2])
        worst = lattice(self.dim)[rest.argmax(axis=1), None] @ corners
        ends = np.stack(np.broadcast_arrays(worst, corners), axis=2).reshape(-1, 2, width)
        lines = Segments(owners.repeat(width), ends, np.zeros(len(ends)))
        first = self._differences(*lines, 1 + lines.margins).max(axis=(0, 2))
        least = rest.max(axis=1) / np.maximum(self._scales[which], np.abs(shown).max(axis=1)) / 20
        chosen = np.flatnonzero(first > least.repeat(width))
        is_broken[chosen[self.breaks(lines.take(chosen))[0] >= 0] // width] = True
        return is_broken

    def _is_near(self, values: np.ndarray) -> np.ndarray:
        """Whether a level set that is not zero at the samples bends enough to be so between."""
        own = values[self._is_level_set]
        low, high = own.min(axis=2), own.max(axis=2)
        gap = np.maximum(low, -high)
        is_near = (gap > 0) & (gap < high - low)
        bend = 4 * misfits(own[is_near], self.dim, 1).max(axis=1) / _LATTICE[self.dim][0] ** 2
        is_bent = bend > 1e-12 * (high - low)[is_near]
        is_near[is_near] = is_bent & (1e-6 * bend < gap[is_near]) & (gap[is_near] < bend)
        return is_near.any(axis=0)

    def is_singular(self, owners: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Whether data grow without bound towards a simplex's boundary, as no jump does."""
        if not self._poles:
            return np.zeros(len(owners), dtype=bool)
        blurs = self.blurs(owners, corners)
        first, second, third = (
            np.abs(
                self._values(owners, lattice(self.dim) @ shrunk(corners, insets), self._poles)
            ).max(axis=2)
            for insets in (blurs**0.2 / 20, blurs**0.6 / 20, blurs)
        )
        return np.any((first > 0) & (second > 1.1 * first) & (third > 1.1 * second), axis=0)
