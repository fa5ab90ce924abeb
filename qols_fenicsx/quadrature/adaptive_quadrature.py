"""Quadrature over cells or sides that follows the data, and that knows its own error."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from qols_fenicsx.parallel import summed, total
from qols_fenicsx.quadrature.cut_cells import Pieces, partition
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Chunk, Datum, Points, Rule, gauss, is_varying
from qols_fenicsx.quadrature.roughness import Detector, lattice, misfits, shrunk
from qols_fenicsx.quadrature.switches import poles, switches

# From some points and the positions of their entities to a row for each entity.
type Reduction = Callable[[Points, np.ndarray], np.ndarray]

# How many times the difference between two rules counts as the error of the denser one.
CAUTION = 2.0
# Rules that end on a singularity converge slowly, so their difference counts so many times more.
_SINGULAR = 6.0
# By dimension: about how many samples data that vary get, however coarse the mesh is.
_PROBES = {1: 4_000, 2: 50_000, 3: 200_000}
# Into how many parts the denser rules cut each edge.
_SPLITS = {1: (4, 16, 64, 256), 2: (2, 4, 8, 16, 32), 3: (2, 4, 8)}
# The same for the subdivisions on which jumps and kinks are sought.
_STARTS = {1: (1, 4, 16, 64, 256), 2: (1, 2, 3, 4, 6, 8, 16), 3: (1, 2, 3, 4, 6)}
# With so many points at once, the arrays of a reduction stay in the processor's cache.
_POINTS_AT_ONCE = 2**15


class Checked(NamedTuple):
    """Integrals with their quadrature errors, in a row for each entity.

    Attributes:
        value: What the denser rule gives.
        difference: By how much that exceeds what the sparser one gives.
        rough: A bound on the error from the pieces in which the data are not smooth.
    """

    value: np.ndarray
    difference: np.ndarray
    rough: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The whole quadrature error."""
        return CAUTION * np.abs(self.difference) + self.rough


class AdaptiveQuadrature:
    """Rules that integrate over all cells, or over some sides, and others that check them.

    Straight entities with constant data have one exact rule. Where data vary, large entities get
    dense rules, so that a coarse mesh sees as much of the data as a fine one. Entities in which
    the data jump or kink are cut into pieces, each with its own points.

    Args:
        frames: The mesh.
        degree: That of the integrands, if the data are constant.
        data: The data that will be sampled.
        sides: The sides; or None for the cells.

    Attributes:
        entities: The cells or sides.
        is_cut: Whether each of them is cut into pieces.
    """

    def __init__(
        self, frames: Frames, degree: int, data: Iterable[Datum], sides: np.ndarray | None = None
    ):
        comm, dim, data = frames.labelled.comm, frames.dim - (sides is not None), list(data)
        self.entities = entities = np.arange(len(frames)) if sides is None else sides
        rules = [gauss(dim, degree), gauss(dim, degree + (2 if dim == 3 else 4))]
        centres = Points(frames, gauss(dim, 1), entities)
        is_bent = frames.is_bent[centres.cells]
        levels = is_bent.astype(int)
        if is_probed := any(map(is_varying, data)):
            rules += [gauss(dim, degree, splits) for splits in _SPLITS[dim]]
            sizes = centres.measure[:, 0]
            wanted = _PROBES[dim] * sizes / (total(comm, sizes) or 1)
            levels = 1 + np.searchsorted([2 * len(rule.weights) for rule in rules[1:-1]], wanted)

        def kinds(codes: np.ndarray, chosen: np.ndarray) -> list[tuple[int, np.ndarray]]:
            """Each code that any rank has, and where this one has it."""
            present = np.flatnonzero(summed(comm, np.bincount(codes[chosen], minlength=64)))
            return [(int(code), np.flatnonzero(chosen & (codes == code))) for code in present]

        self.is_cut, self._factors = np.zeros(len(entities), dtype=bool), np.ones(len(entities))
        self._groups: list[tuple[np.ndarray, list[Points]]] = []
        if found := switches(data):
            detector = Detector(frames, dim, entities, found, poles(data))
            starts = np.array(_STARTS[dim])
            splits = starts[np.searchsorted(starts[:-1] ** dim * len(lattice(dim)), wanted / 2)]
            if (pieces := partition(detector, splits)) is not None:
                counts = np.bincount(pieces.owners, minlength=len(entities))
                self.is_cut = counts > 0
                is_singular = detector.is_singular(pieces.owners, pieces.corners)
                self._factors[pieces.owners[is_singular]] = _SINGULAR
                # Entities with about as many pieces share their arrays.
                for _, where in kinds(2 * np.frexp(counts)[1] + is_bent, self.is_cut):
                    own = pieces.take(np.isin(pieces.owners, where))
                    sparse = Points(frames, _repeated(rules[0], own), entities[where])
                    dense = _Cut(frames, rules[1], entities[where], own, detector.blur[where])
                    self._groups.append((where, [sparse, dense]))
        plain = kinds(2 * levels + is_bent, ~self.is_cut)
        for kind, where in plain if plain or self._groups else [(2 * is_probed, entities[:0])]:
            pair = rules[max(kind // 2 - 1, 0) : kind // 2 + 1]
            self._groups.append((where, [Points(frames, rule, entities[where]) for rule in pair]))

    def in_chunks(self) -> Self:
        """Reduce a few entities at a time from now on, which saves time and memory.

        Ranks differ in their numbers of chunks. So a reduction may sample data, but must not
        communicate otherwise.
        """
        groups, self._groups = self._groups, []
        for where, points in groups:
            step = max(_POINTS_AT_ONCE // points[-1].rule.weights.shape[-1], 64)
            if isinstance(points[-1], _Cut) or len(where) <= step:
                self._groups.append((where, points))
                continue
            for start in range(0, len(where), step):
                run = slice(start, start + step)
                self._groups.append((where[run], [Chunk(at, run) for at in points]))
        return self

    def __call__(self, reduce: Reduction) -> np.ndarray:
        """Join the rows that a function makes from some points and their entities' positions."""
        return self._joined([reduce(points[-1], where) for where, points in self._groups])

    def checked(self, reduce: Reduction) -> Checked:
        """The same with its errors, for a function that grows with each `mean` that it takes."""
        columns = []
        for where, points in self._groups:
            *sparse, value = (reduce(at, where) for at in points)
            upper = reduce(_Upper(points[-1]), where) if isinstance(points[-1], _Cut) else value
            columns.append((value, value - (sparse or [value])[0], np.abs(upper - value)))
        value, difference, rough = map(self._joined, zip(*columns, strict=True))
        return Checked(value, (difference.T * self._factors).T, rough)

    def _joined(self, parts: list[np.ndarray] | tuple[np.ndarray, ...]) -> np.ndarray:
        joined = np.empty((len(self.entities), *parts[0].shape[1:]))
        for (where, _), rows in zip(self._groups, parts, strict=True):
            joined[where] = rows
        return joined


class _Cut(Points):
    """A rule on each piece, and then without weight the lattice of each rough piece."""

    def __init__(
        self, frames: Frames, rule: Rule, entities: np.ndarray, pieces: Pieces, blur: np.ndarray
    ):
        self._dim = dim = rule.points.shape[1] - 1
        rule, (rows, is_own) = _repeated(rule, pieces), _slots(pieces.owners, pieces.rough > 0)
        samples = lattice(dim) @ shrunk(pieces.corners, pieces.blurs)[rows]
        samples = np.where(is_own[..., None, None], samples, rule.points[:, None, :1])
        samples = samples.reshape(len(rows), rows.shape[1] * len(lattice(dim)), dim + 1)
        points = np.concatenate([rule.points, samples], axis=1)
        weights = np.pad(rule.weights, ((0, 0), (0, samples.shape[1])))
        super().__init__(frames, Rule(points, weights), entities)
        self._shares, self._blur = (pieces.sizes * pieces.rough)[rows] * is_own, blur
        self._first = rule.weights.shape[1]

    def slack(self, values: np.ndarray) -> np.ndarray | float:
        """A bound on what the rough pieces add to the error of a mean.

        The rule and the integral agree on a polynomial, and each moves by the distance from it.
        """
        if values.shape[-1] == 1:
            return 0.0
        shape = (*values.shape[:-1], self._shares.shape[1], len(lattice(self._dim)))
        distances = misfits(values[..., self._first :].reshape(shape), self._dim).max(axis=-1)
        # A cut misses a jump by the rounding of the coordinates.
        rounding = (self._dim + 1) * self._blur * np.ptp(values, axis=-1)
        return 2 * np.sum(self._shares * distances, axis=-1) + rounding


class _Upper(Points):
    """The same points and samples, with an upper bound for each mean."""

    def __init__(self, cut: _Cut):
        vars(self).update(vars(cut))
        self._cut = cut

    @property
    def plain(self) -> Points:
        return self._cut

    def mean(self, values: np.ndarray) -> np.ndarray:
        return super().mean(values) + self._cut.slack(values)


def _slots(owners: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chosen pieces in a row for each entity, and which entries do not just fill a row up."""
    firsts, numbers = np.unique(owners, return_index=True, return_inverse=True)[1:]
    counts = np.bincount(numbers[chosen], minlength=len(firsts))
    is_own = np.arange(counts.max(initial=1)) < counts[:, None]
    rows = firsts[:, None] + 0 * is_own
    rows[is_own] = np.flatnonzero(chosen)
    return rows, is_own


def _repeated(rule: Rule, pieces: Pieces) -> Rule:
    """A rule on each piece, with a row of points and weights for each entity."""
    rows, is_own = _slots(pieces.owners, pieces.sizes > 0)
    shape = len(rows), rows.shape[1] * len(rule.weights)
    points = (rule.points @ pieces.corners[rows]).reshape(*shape, rule.points.shape[1])
    return Rule(points, ((pieces.sizes[rows] * is_own)[..., None] * rule.weights).reshape(shape))
