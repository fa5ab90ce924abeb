"""A lift of the Dirichlet data: a continuous function near a solution that has those values.

These are S and the extension w of "Data that no polynomial holds" in docs/certificate.md.
"""

from functools import cache
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import beta
from ufl import inner

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.parallel import anywhere, largest, total_count
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.quadrature.frames import Frames, Shared, multi_indices, nodes
from qols_fenicsx.quadrature.points import Points, Rule, is_varying
from qols_fenicsx.spaces.cut_space import joints_of
from qols_fenicsx.spaces.lagrange import facet_nodes
from qols_fenicsx.spaces.norms import scalar_weights

# Data that the solution's degree does not hold are interpolated with so many degrees more.
_SPARE_DEGREES = 2
# By dimension: the steps along an edge at which data are sampled, on many sides and on few.
_STEPS = {2: (64, 512), 3: (24, 48)}
_FEW_SIDES = {2: 100, 3: 300}
_NOISE, _LAST_DIGIT = 1e-11, np.finfo(float).eps
# What interpolation leaves oscillates, so its extension may fade quickly: with this power.
_POWER = 8
# The multi-indices of the midpoints of a tetrahedron's edges.
_EDGES = np.eye(4, dtype=int)[bisection_rule.edges(3)].sum(axis=1)


class DirichletLift(NamedTuple):
    """The function, and on each cell the size of an extension w of the data less its trace.

    Attributes:
        u: The function, as piecewise polynomials.
        slope: A bound on the root mean square of Σ |∂w/∂λᵢ|, over the barycentric coordinates.
        quadrature_error: The part of that which stands for the error of sampling.
        height: A bound on |w|.
        jumps: Whether the data have two values at a point.
        is_steep: Whether they change between two samples as a jump would.
        rounding: A bound on the differences from the data that are taken for round-off.
        step: For each side of a joint, a bound on the jump of w.
    """

    u: np.ndarray
    slope: np.ndarray
    quadrature_error: np.ndarray
    height: np.ndarray
    jumps: bool
    is_steep: bool = False
    rounding: float = 0.0
    step: np.ndarray | float = 0.0


def admissible(
    frames: Frames, problem: EllipticProblem, u: fem.Function
) -> tuple[np.ndarray, DirichletLift]:
    """A solution as piecewise polynomials, and the function near it with the Dirichlet values."""
    polynomials, weights = frames.polynomials(u), None
    is_cut_alike = frames.joints is not None and joints_of(u) is frames.joints
    if u.ufl_element().sobolev_space != ufl.H1 and not is_cut_alike:
        weights = scalar_weights(frames.labelled, problem.diffusion)
    return polynomials, dirichlet_lift(frames, polynomials, problem.dirichlet, weights)


def dirichlet_lift(
    frames: Frames, u: np.ndarray, dirichlet: BoundaryField, weights: np.ndarray | None = None
) -> DirichletLift:
    """Give piecewise polynomials the data's values at their nodes.

    Args:
        frames: The mesh.
        u: The polynomials.
        dirichlet: The data.
        weights: If they are not continuous: how much each cell counts in the mean at a node.
    """
    comm, degree, zero = frames.labelled.comm, frames.degree(u), np.zeros(len(frames))
    if weights is not None:
        add = Shared(comm, frames.node_names(multi_indices(frames.dim, degree)))
        u = add(weights[:, None] * u) / add(np.broadcast_to(weights[:, None], u.shape))
    if not dirichlet:
        return DirichletLift(u, zero, zero, zero, False)
    corners = u[:, : frames.dim + 1]
    if degree > 1:
        u = u + frames.raised(_interpolated(frames, corners, dirichlet)[0] - corners, degree)
    u, jump = _interpolated(frames, u, dirichlet)
    if not is_varying(dirichlet):
        size = _size(frames, dirichlet)
        return DirichletLift(
            u, zero, zero, zero, jump > _NOISE * size, False, jump + _LAST_DIGIT * size
        )

    dim = frames.dim
    steps = _STEPS[dim][total_count(comm, len(dirichlet.sides)) <= _FEW_SIDES[dim]]
    at, data, _ = _samples(frames, _lattice(dim - 1, steps), dirichlet)
    noise = _NOISE * largest(comm, np.abs(data))
    if anywhere(comm, np.abs(data - at.value(u)) > noise):
        u, between = _interpolated(frames, frames.raised(u, degree + _SPARE_DEGREES), dirichlet)
        jump = max(jump, between)
    rest = data - at.value(u)
    is_noise = np.abs(rest).max(axis=1) <= noise / 1000
    rounding = (
        largest(comm, np.r_[0, np.abs(rest[is_noise]).ravel()]) + _LAST_DIGIT * noise / _NOISE
    )
    rest[is_noise] = 0
    slope, sparse, height = _extended(at, rest, steps).T
    # Halving the step halves the largest rise of smooth data, but not that of a jump.
    rises = [np.ptp(_corners(data, dim - 1, steps, n), axis=1).max(axis=1) for n in (1, 2)]
    is_sudden = rises[0] > np.maximum(0.8 * rises[1], 1e5 * noise)
    is_steep = anywhere(comm, is_sudden & (slope > 1.15 * sparse)[at.cells])
    quadrature_error = 4 * np.abs(slope - sparse)
    return DirichletLift(
        u,
        slope + quadrature_error,
        quadrature_error,
        height,
        jump > noise,
        is_steep,
        jump + rounding,
        _steps(at, rest, steps),
    )


def has_jumps(frames: Frames, data: BoundaryField) -> bool:
    """Whether data, which may be vectors, have two values at a vertex."""
    if not data:
        return False
    shape, zero = data.parts[0].value.ufl_shape, np.zeros(frames.names.shape)
    size = _size(frames, data)
    components = [data.map(itemgetter(i)) for i in range(*shape)] if shape else [data]
    return any(
        _interpolated(frames, zero, component)[1] > _NOISE * size for component in components
    )


def _size(frames: Frames, data: BoundaryField) -> float:
    squares = _samples(frames, _facet_nodes(frames.dim, 3), data.map(lambda h: inner(h, h)))[1]
    return float(np.sqrt(largest(frames.labelled.comm, squares)))


def _samples(
    frames: Frames, points: Rule, dirichlet: BoundaryField
) -> tuple[Points, np.ndarray, np.ndarray]:
    """The points, the data there, and where a limit from inside the side stands for them."""
    at = Points(frames, points, dirichlet.sides)
    data = at.data(dirichlet)
    if anywhere(frames.labelled.comm, is_limit := ~np.isfinite(data)):
        inside = Rule((1 - 1e-5) * points.points + 1e-5 / frames.dim, points.weights)
        data = np.where(is_limit, Points(frames, inside, dirichlet.sides).data(dirichlet), data)
    return at, data, is_limit


def _interpolated(
    frames: Frames, u: np.ndarray, dirichlet: BoundaryField
) -> tuple[np.ndarray, float]:
    """The polynomials with the data at their nodes, and the most that sides disagree on one."""
    comm, dim, degree = frames.labelled.comm, frames.dim, frames.degree(u)
    indices = multi_indices(dim, degree)
    at, data, is_limit = _samples(frames, _facet_nodes(dim, degree), dirichlet)
    is_held = np.zeros(frames.names.shape)
    is_held[at.cells[:, None], at.places] = 1
    near = np.flatnonzero(frames.around(is_held).any(axis=1))

    on_sides = facet_nodes(dim, degree)[at.facets]
    given = np.take_along_axis(frames.node_names(indices, at.cells), on_sides, axis=1).ravel()
    wanted = frames.node_names(indices, near)
    rows = np.zeros((len(given) + wanted.size, 2))
    rows[: len(given)] = np.column_stack([data.ravel(), np.ones(len(given))])
    sums, count = Shared(comm, np.concatenate([given, wanted.ravel()]))(rows).T
    means, u = sums / np.maximum(count, 1), u.copy()
    is_given = count[len(given) :].reshape(wanted.shape) > 0
    u[near] = np.where(is_given, means[len(given) :].reshape(wanted.shape), u[near])
    gaps = np.abs(means[: len(given)] - data.ravel()) * ~is_limit.ravel()
    return u, largest(comm, gaps)


@cache
def _facet_nodes(dim: int, degree: int) -> Rule:
    points = nodes(dim - 1, degree)
    return Rule(points, np.full(len(points), 1 / len(points)))


@cache
def _grid(dim: int, steps: int) -> np.ndarray:
    """All rows of `dim + 1` natural numbers that add up to `steps`."""
    rows = np.indices([steps + 1] * dim).reshape(dim, -1).T
    rows = rows[rows.sum(axis=1) <= steps]
    return np.column_stack([steps - rows.sum(axis=1), rows])


@cache
def _lattice(dim: int, steps: int) -> Rule:
    grid = _grid(dim, steps)
    return Rule(grid / steps, np.full(len(grid), 1 / len(grid)))


def _corners(
    values: np.ndarray, dim: int, steps: int, stride: int, vertices: tuple[int, ...] = ()
) -> np.ndarray:
    """The lattice's values as (sides, corner, small simplex), on the sides or on a sub-simplex."""
    grid, axes = _grid(dim, steps), np.eye(dim + 1, dtype=int)[list(vertices or range(dim + 1))]
    numbers = np.zeros([steps + 1] * dim, dtype=np.int32)
    numbers[tuple(grid.T[1:])] = np.arange(len(grid))
    corners = stride * (_grid(len(axes) - 1, steps // stride - 1) @ axes + axes[:, None])
    return values[:, numbers[tuple(np.moveaxis(corners, -1, 0)[1:])]]


def _cone(values: np.ndarray, dim: int, steps: int, vertices: tuple[int, ...]) -> np.ndarray:
    """The slope, the slope at twice the step, and the height of a sub-simplex's cone extension.

    That is the function which has these values on the sub-simplex, and is homogeneous of degree
    `_POWER` in its barycentric coordinates. Their sum has a beta distribution on the cell.
    """
    slopes, size = [], len(vertices)
    fade = beta(size + 2 * _POWER - 2, dim + 2 - size) / beta(size, dim + 2 - size)
    for stride in (1, 2):
        bases = _grid(size - 1, steps // stride - 1)
        near = _corners(values, dim, steps, stride, vertices)
        centres = (bases.T + 1 / size) * stride / steps
        along = near - np.sum(centres * near, axis=1, keepdims=True)
        derivatives = _POWER * near.mean(axis=1, keepdims=True) + steps / stride * along
        slopes.append(np.sqrt(fade * np.mean(derivatives**2, axis=2)).sum(axis=1))
    on = _grid(dim, steps)[:, vertices].sum(axis=1) == steps
    return np.column_stack([*slopes, np.abs(values[:, on]).max(axis=1)])


def _steps(at: Points, rest: np.ndarray, steps: int) -> np.ndarray | float:
    """Bounds on the jump of the extension, for the sides of the joints.

    Only the cones of a joint's own Dirichlet edges reach it, so in 2D nothing does.
    """
    frames, joints = at.frames, at.frames.joints
    if joints is None or frames.dim == 2:
        return 0.0
    grid, ends = _grid(2, steps), bisection_rule.edges(2)
    along = [np.flatnonzero(grid[:, pair].sum(axis=1) == steps) for pair in ends]
    along = [on[np.argsort(grid[on, last])] for on, (_, last) in zip(along, ends, strict=True)]
    of_facets = np.array([np.flatnonzero(column == 0) for column in _EDGES.T])
    cells, facets = np.r_[at.cells, joints.cells], np.r_[at.facets, joints.facets]
    names = np.take_along_axis(frames.node_names(_EDGES, cells), of_facets[facets], axis=1)
    rows = np.zeros((*names.shape, steps + 2))
    rows[: len(rest), :, :-1], rows[: len(rest), :, -1] = rest[:, along], 1
    sums = Shared(frames.labelled.comm, names)(rows)[len(rest) :]
    values = sums[..., :-1] / np.maximum(sums[..., -1:], 1)
    return np.abs(joints.difference(values)).max(axis=2).sum(axis=1)


def _extended(at: Points, rest: np.ndarray, steps: int) -> np.ndarray:
    """The sizes of the cones in each cell, added up.

    In 3D, the cone of each Dirichlet edge enters a cell 1 - n times, if n of the cell's Dirichlet
    facets have that edge. The extension is then continuous.
    """
    frames, dim = at.frames, at.frames.dim
    sizes = np.zeros((len(frames), 3))
    np.add.at(sizes, at.cells, _cone(rest, dim - 1, steps, tuple(range(dim))))
    if dim == 3:
        edges = bisection_rule.edges(dim)
        numbers = np.zeros((4, 4), dtype=int)
        numbers[tuple(edges.T)] = np.arange(len(edges))
        own = np.zeros((len(frames), len(edges), 4))
        for ends in combinations(range(3), 2):
            edge = numbers[tuple(np.sort(at.places[:, ends]).T)]
            rows = np.column_stack([_cone(rest, 2, steps, ends), np.ones(len(rest))])
            np.add.at(own, (at.cells, edge), rows)
        every = Shared(frames.labelled.comm, frames.node_names(_EDGES))(own)
        factors = np.abs(1 - own[..., 3:]) / np.maximum(every[..., 3:], 1)
        sizes += np.sum(factors * every[..., :3], axis=1)
    return sizes
