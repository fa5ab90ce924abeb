"""A linear problem without time steps.

It is projected on a rational Krylov space, from solves with K + s M at a few shifts s. The modes of
the small system are then integrated exactly.
"""

from itertools import cycle, islice

import numpy as np
from scipy.linalg import eigh

from qols_fenicsx.assessment.moments import Nodal
from qols_fenicsx.galerkin.pencil import Pencil
from qols_fenicsx.parallel import largest, summed
from qols_fenicsx.transients.profiles import Profile
from qols_fenicsx.transients.schedule import Schedule

# A round takes at least so many solves for each load, so that the one before it is clearly worse.
_ROUND, _MOST_ROUNDS = 4, 40
# A vector that keeps less than this share of its norm lies in the space already.
_NEW = 1e-9


class Projection:
    """The solution u = start + Σ φ g + x, with factors φ, Dirichlet values g and x in the space.

    Args:
        pencil: The problem's matrices.
        schedule: Its times and factors.
        initial: Its initial state.
    """

    def __init__(self, pencil: Pencil, schedule: Schedule, initial: np.ndarray):
        self._pencil, self._schedule, self._initial = pencil, schedule, initial
        self._profiles = [Profile((np.zeros(1), np.ones(1)), schedule.times, 0), *schedule.profiles]
        held, loads = [], []
        for case in schedule.cases:
            schedule.assign(case)
            held.append((u := pencil.free(initial) + pencil.lift(pencil.form)) - initial)
            loads.append(pencil.free(pencil.residual(pencil.form, u)))
        self._held, self._loads = (
            np.array([v[0], *(w - v[0] for w in v[1:])]) for v in (held, loads)
        )
        self._stored = np.array([pencil.free(pencil.mass(g)) for g in self._held])
        self._basis, self._masses = np.empty((2, 0, len(initial)))
        self._stiffness = np.empty((0, 0))

    @property
    def size(self) -> int:
        """The dimension of the space."""
        return len(self._basis)

    def solve(self, tolerance: float) -> tuple[list[Nodal], list[Nodal]]:
        """The solution at each time, and a cruder one that is within a share of its change."""
        comm, poles = self._pencil.comm, self._schedule.poles
        block, shifts = self._first_block(), cycle(poles)
        cruder = found = self._states(False)
        for _ in range(_MOST_ROUNDS):
            if not block:
                cruder = found
                break
            for shift in islice(shifts, max(_ROUND, len(poles))):
                solved = (self._pencil.solve(load, shift, tolerance) for load in block)
                block = [self._masses[-1] for vector in solved if self._takes(vector)]
            cruder, found = found, self._states(False)
            change, size = (largest(comm, np.abs(found[0] - v)) for v in (cruder[0], self._initial))
            if change <= tolerance * size:
                break
        if any(p.tables[0] is not p.tables[1] for p in self._profiles):
            cruder = cruder + self._states(True) - found
        best, worse = ([Nodal(*pair) for pair in zip(*own, strict=True)] for own in (found, cruder))
        return best, worse

    def _first_block(self) -> list[np.ndarray]:
        """The loads and the heat of the Dirichlet values, less those that are round-off."""
        comm, sizes = self._pencil.comm, [profile.size for profile in self._profiles]
        loads, held = (
            [s * largest(comm, np.abs(v)) for s, v in zip(sizes, vectors, strict=True)]
            for vectors in (self._loads, self._held)
        )
        level = max(largest(comm, np.abs(self._initial)), *held)
        block = [v for v, size in zip(self._loads, loads, strict=True) if size > 1e-13 * max(loads)]
        return block + [
            v for v, size in zip(self._stored, held, strict=True) if size > 1e-13 * level
        ]

    def _takes(self, vector: np.ndarray) -> bool:
        """Add a vector to the basis, which is orthonormal in M, unless it brings nothing new."""
        pencil, comm = self._pencil, self._pencil.comm
        known = summed(comm, self._masses @ vector)
        vector = vector - known @ self._basis
        vector -= summed(comm, self._masses @ vector) @ self._basis
        mass = pencil.free(pencil.mass(vector))
        norm = np.sqrt(abs(summed(comm, [vector @ mass])[0]))
        if norm <= _NEW * np.linalg.norm(known):
            return False
        self._basis = np.vstack([self._basis, vector / norm])
        self._masses = np.vstack([self._masses, mass / norm])
        self._stiffness = np.pad(self._stiffness, (0, 1))
        self._stiffness[-1] = summed(comm, self._basis @ pencil.stiffness(self._basis[-1]))
        return True

    def _states(self, is_coarse: bool) -> np.ndarray:
        """u and its rate, each as (time, unknown)."""
        comm, times = self._pencil.comm, self._schedule.times
        factors = np.array([[profile(t) for profile in self._profiles] for t in times])
        slopes = np.array([[profile.slope(t) for profile in self._profiles] for t in times])
        states = np.array([self._initial + factors @ self._held, slopes @ self._held])
        if not self.size:
            return states
        rates, modes = eigh(self._stiffness)
        loads, stored = (
            summed(comm, v @ self._basis.T) @ modes for v in (self._loads, self._stored)
        )
        x = -factors @ stored
        for profile, load, heat in zip(self._profiles, loads, stored, strict=True):
            x += profile.responses(times, rates, is_coarse) * (load + rates * heat)
        speed = factors @ loads - rates * x - slopes @ stored
        return states + np.array([x, speed]) @ modes.T @ self._basis
