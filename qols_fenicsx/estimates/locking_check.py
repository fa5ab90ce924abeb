"""The warning that a mesh is too stiff at its degree."""

import warnings

import numpy as np

from qols_fenicsx.engine.record import Result
from qols_fenicsx.galerkin.weak_form import State
from qols_fenicsx.galerkin.weak_residual import Quadrature, energies
from qols_fenicsx.geometry.domain import labelled_of
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.quadrature.frames import Frames

# An estimator of this share of the energy norm goes with a stiffness that is a tenth too high.
_MOST_SHARE = 0.3


def warn_if_locked(problem: Problem, solved: Result) -> None:
    """Warn if the residual is as large as locking makes it. Collective."""
    control, u = problem.error_control(), solved.fields["u"]
    if not control.may_lock or (form := control.weak_form) is None:
        return
    frames, degree = Frames(labelled_of(problem.domain)), u.ufl_element().embedded_superdegree
    comm, quadrature, state = (
        frames.labelled.comm,
        Quadrature(frames, degree),
        form.state(frames, solved.fields),
    )
    norm = np.sqrt(
        total(comm, np.abs(energies(form, quadrature, [(State(state.u),) * 2]))) / form.unit
    )
    # A rigid motion has no energy, and a residual of round-off.
    stiffness = max(
        largest(comm, form.modulus(at) * at.volume * (at.inverse**2).sum(axis=(0, 1)))
        for at in quadrature.cells([])
    )
    noise = 1e-10 * largest(comm, np.abs(state.u)) * np.sqrt(stiffness * frames.labelled.num_cells)
    # So has a body that is held against its expansion.
    for at in quadrature.cells([]) if form.loads.source_flux is not None else ():
        squares = np.sum(at.data(form.loads.source_flux) ** 2, axis=(0, 1)) / form.modulus(at)
        noise += 1e-10 * np.sqrt(total(comm, at.mean(at.volume * squares)))
    if state.pressure is not None:
        noise += 1e-8 * np.sqrt(
            total(
                comm,
                [
                    at.mean(at.volume * at.value(state.pressure) ** 2 / form.modulus(at)).sum()
                    for at in quadrature.cells([])
                ],
            )
        )
    if solved.level.estimator > _MOST_SHARE * norm + noise:
        warnings.warn(
            f"The estimator is {solved.level.estimator / (norm + noise):.0%} of the solution's "
            f"energy norm, so this mesh is too coarse for degree {degree}, and the body may be far "
            "too stiff. Raise the degree, or use adapt with a goal and an accuracy.",
            RuntimeWarning,
            stacklevel=3,
        )
