"""Closing the gap between a mesh and its CAD model, or warning of what its shape costs."""

import warnings
from typing import NamedTuple

import numpy as np

from qols_fenicsx.adaptivity.target import ErrorEstimate
from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.parallel import gathered
from qols_fenicsx.quadrature.frames import nodes
from qols_fenicsx.results import ShapeDerivative

_STRAIGHT = (
    "The mesh looks like a faceted curve, whose flat facets cost about {:.0e} in relative "
    "accuracy. That is more than was asked for, and no error bound counts it, since refinement "
    "keeps the facets. Use curved cells: give read_mesh the CAD file, or a Gmsh mesh of order 2 "
    "or more."
)
_CURVED = (
    "The mesh has slight kinks or flat facets where the part looks smooth. That may cost {:.0e} "
    "in relative accuracy, which is more than was asked for. No error bound counts it, since "
    "refinement keeps the shape. Mesh the part with a higher order, or a smaller size."
)
_OPEN = (
    "The gap between the mesh and the CAD model may cost {:.0e} in relative accuracy, so the "
    "target is not met on the true shape. The part was not meshed again, since {}. Give read_mesh "
    "a higher order, or a smaller size."
)
# The part is meshed again once its shape takes the first share of the target, to leave the second.
_TOO_WIDE, _AIM = 0.6, 0.2
# While the error is many times the target, a new mesh costs little beside the levels to come.
_FAR, _TOO_WIDE_EARLY = 4.0, 0.35
# The adjoint is no guide while the relative error is above this.
_UNRESOLVED = 0.3
_MOST_ROUNDS, _MOST_FACETS = 5, 60_000
# Beyond so many sides, as along a thin fillet, the mesher makes slivers, and bisection does better.
_MOST_RIVALS = 40
# A size that changes does so by a factor between these.
_FACTORS = 0.3, 0.75


class SizeField(NamedTuple):
    """The arguments of `CadModel.remesh`."""

    points: list[list[float]]
    sizes: list[float]
    order: int


class ShapeControl:
    """Decides when a run meshes its part again, and warns if the shape still costs too much.

    Attributes:
        obstacle: Why the part is not meshed again, once that is known.
    """

    def __init__(self, degree: int, may_remesh: bool):
        self._degree, self._rounds, self._has_warned = degree, 0, False
        self.obstacle = None if may_remesh else "only a run with accuracy or a goal does that"

    def size_field(self, estimate: ErrorEstimate) -> SizeField | None:
        """The sizes that close the gap where it matters, if that is needed and can be done."""
        change, asked = estimate.shape, estimate.asked
        if change is None or self.obstacle or asked <= 0 or estimate.is_met:
            return None
        is_guide = estimate.error <= max(_UNRESOLVED * (estimate.size or 0), asked)
        is_early = estimate.error > _FAR * asked
        is_wide = change.error > (_TOO_WIDE_EARLY if is_early else _TOO_WIDE) * asked
        order, share = change.gap.model.order, _AIM * asked / max(change.error, 1e-300)
        at_rivals = self._at_rivals(estimate, change.gap)
        # A stress feels the kinks between cubic cells as soon as those are bisected.
        is_kinked = order == 3 <= self._degree and not self._rounds and len(at_rivals) > 0
        if not (is_kinked or (is_wide and is_guide)):
            return None
        if is_kinked:
            order, share = order + 1, 10 * share
        share = share if is_guide else 1
        factors = _factors(np.abs(change.parts), order, share)
        # A higher order is the cheaper way, where most facets would have to be split.
        while np.mean(factors**-2.0) > 2 and 3 <= order <= min(self._degree, 4):
            order, share = order + 1, 10 * share
            factors = _factors(np.abs(change.parts), order, share)
        if not change.gap.is_affine:
            self.obstacle = "its mesh was deformed"
        elif self._rounds == _MOST_ROUNDS:
            self.obstacle = f"{_MOST_ROUNDS} rounds of that did not close the gap"
        elif 2 * np.sum(factors**-2.0 - 1) > _MOST_FACETS:
            self.obstacle = f"that would take over {_MOST_FACETS:,} more facets"
        else:
            self._rounds, chosen = self._rounds + 1, factors < 1
            points, sizes = change.gap.vertices[0], factors * _sizes(change)
            rows = np.concatenate([np.column_stack([points, sizes])[chosen], at_rivals])
            return SizeField(rows[:, :-1].tolist(), rows[:, -1].tolist(), order)
        return None

    def _at_rivals(self, estimate: ErrorEstimate, gap: Gap) -> np.ndarray:
        """Rows of a point and a size, all over the curved sides on which a stress may peak."""
        halvings, dim = estimate.halvings(self._degree), gap.corners.shape[2]
        if halvings is None or not (estimate.rivals and estimate.rivals.is_derivative):
            return np.empty((0, dim + 1))
        own, corners = halvings[gap.sides // (dim + 1)], gap.corners @ gap.model.corners[gap.facets]
        sizes = _lengths(corners) * np.minimum(2**-own, _FACTORS[1])
        rows = np.insert(nodes(dim - 1, 3) @ corners, dim, sizes[:, None], axis=2)
        is_curved = gap.model.gap[gap.facets].any(axis=(1, 2))
        comm = estimate.indicators.function_space.mesh.comm
        rows = np.concatenate(gathered(comm, rows[(own > 0) & is_curved]))
        return rows[: len(rows) * (len(rows) <= _MOST_RIVALS)].reshape(-1, dim + 1)

    def warn(
        self, domain: Domain, estimate: ErrorEstimate, is_last: bool, stacklevel: int = 3
    ) -> None:
        """Warn the caller of `adapt` once, as soon as it is clear that the shape costs too much."""
        if self._has_warned or not estimate.size or not 0 <= estimate.asked < estimate.size:
            return
        relative = estimate.shape_error / estimate.size
        if estimate.shape is None and estimate.shape_error > estimate.asked:
            text = (_CURVED if labelled_of(domain).is_curved else _STRAIGHT).format(relative)
        elif estimate.shape is not None and is_last and estimate.allowed == estimate.asked:
            if estimate.is_met or estimate.shape_error < _TOO_WIDE * estimate.asked:
                return
            text = _OPEN.format(relative, self.obstacle or "the run ended first")
        else:
            return
        self._has_warned = True
        warnings.warn(text, RuntimeWarning, stacklevel=stacklevel)


def _factors(parts: np.ndarray, order: int, share: float) -> np.ndarray:
    """The factors for the sizes that leave this share of the parts, with the fewest facets."""
    rate = order + 1
    for threshold in (parts.max() or 1) * 0.8 ** np.arange(200):
        factors = (threshold / np.maximum(parts, threshold)) ** (1 / (rate + 2))
        factors = np.where(factors < 0.95, np.clip(factors, *_FACTORS), 1)
        if parts @ factors**rate <= max(share, 1.5 * _FACTORS[0] ** rate) * parts.sum():
            break
    return factors


def _lengths(corners: np.ndarray) -> np.ndarray:
    """The mean length of the edges of each facet."""
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)


def _sizes(change: ShapeDerivative) -> np.ndarray:
    """The mean length of the edges of the facets around each vertex."""
    corners, numbers = change.gap.model.corners, change.gap.vertices[1].ravel()
    return np.bincount(numbers, np.repeat(_lengths(corners), corners.shape[1])) / np.bincount(
        numbers
    )
