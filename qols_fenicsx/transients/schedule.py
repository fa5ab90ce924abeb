"""What both integrators start from: the times, the timed factors and the initial state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dolfinx import fem

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import quadrature
from qols_fenicsx.galerkin.pencil import MOST_SHIFTS, Pencil
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.parallel import collectively, largest
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.linearisation import at_u, holds
from qols_fenicsx.quadrature.frames import nodes
from qols_fenicsx.quadrature.points import Points, Rule
from qols_fenicsx.spaces.lagrange import LagrangeSpace
from qols_fenicsx.transients.profiles import Profile

# One shift serves the times within so many decades.
_DECADES = 2.0
# It is so many times their reciprocal, since a shift that is too small misses a thin layer.
_AHEAD = 3.0
_MOST_PROJECTIONS = 12


class Schedule:
    """The times of a run, with the problem's profiles up to the last of them.

    Attributes:
        times: The outputs after time zero.
        jumps: Time zero, and the times at which a factor jumps.
        shifts: For each output, a shift near the reciprocal of the time since the last jump.
    """

    def __init__(self, problem: EllipticProblem, times: np.ndarray, tolerance: float):
        self.times, self.factors = times[times > 0], [factor for factor, _ in problem.profiles]
        with collectively(problem.domain.mesh.comm):
            self.profiles = [Profile(given, self.times, tolerance) for _, given in problem.profiles]
        self.jumps = np.unique(np.concatenate([[0], *(p.jumps for p in self.profiles)]).clip(min=0))
        ages = self.times - self.jumps[np.searchsorted(self.jumps, (1 - 1e-9) * self.times) - 1]
        low, high = np.log10([ages.min(), times[-1]])
        count = int(np.clip(np.ceil((high - low) / _DECADES), 1, MOST_SHIFTS))
        self.poles = _AHEAD * 10 ** -(low + (high - low) * (np.arange(count) + 0.5) / count)
        self.shifts = self.poles[np.abs(np.log(np.outer(ages, self.poles / _AHEAD))).argmin(axis=1)]

    def at(self, time: float) -> list[float]:
        """The factors just before a time."""
        return [profile(time) for profile in self.profiles]

    def assign(self, values: Sequence[float] | np.ndarray) -> None:
        """Give the problem's factors these values."""
        for factor, value in zip(self.factors, values, strict=True):
            factor.value = value

    @property
    def cases(self) -> np.ndarray:
        """No factor, and then each alone at one. What is linear in them follows from these."""
        return np.eye(len(self.factors) + 1)[:, 1:]


def interpolated(problem: EllipticProblem, space: LagrangeSpace) -> fem.Function:
    """The initial state at the nodes, as the mean of their cells' values."""
    frames = space.frames
    at = Points(frames, Rule(nodes(frames.dim, space.degree), np.ones(1)), np.arange(len(frames)))
    values = np.broadcast_to(at.data(problem.initial), space.nodes.shape)
    rows = np.stack([np.nan_to_num(values, posinf=0, neginf=0), np.ones(values.shape)], axis=2)
    sums, counts = space.summed([(space.nodes, rows)], 2)[: space.owned].T
    return space.function(sums / counts)


def initial_state(problem: EllipticProblem, pencil: Pencil, end: float) -> np.ndarray:
    """The projection of the initial state, which keeps its heat where it is not smooth."""
    u = pencil.space.unknowns(interpolated(problem, pencil.space))
    return with_initial_heat(problem, pencil, u, end)


def with_initial_heat(
    problem: EllipticProblem, pencil: Pencil, u: np.ndarray, end: float
) -> np.ndarray:
    """A state, with its free unknowns changed until it holds the heat of the initial one."""
    near, comm, (points, weights) = pencil.space.function(u), pencil.comm, quadrature(1, 5)
    gap, capacity, is_linear = problem.initial - near, problem.capacity, True
    if holds(capacity, problem.unknown):
        along = (at_u(problem, capacity, near + float(share) * gap) for share in points[:, 0])
        capacity, is_linear = (
            sum(w * c for w, c in zip(weights.tolist(), along, strict=True)),
            False,
        )
    missing = Loads(problem.weight * capacity * gap, None, BoundaryField(problem.domain.mesh))
    form, best, least = replace(pencil.form, loads=missing), u, np.inf
    noise = 1e-13 * largest(comm, np.abs(pencil.mass(u)))
    for _ in range(_MOST_PROJECTIONS):
        load = pencil.free(pencil.residual(form, 0 * u))
        if not (size := largest(comm, np.abs(load))) < least:
            break
        best, least = u, size
        if size <= noise:
            break
        # At so large a shift, the pencil is the mass matrix.
        u = u + pencil.solve(1e30 / end * load, 1e30 / end, 1e-11)
        if is_linear:
            return u
        near.x.array[:] = pencil.space.function(u).x.array
    return best
