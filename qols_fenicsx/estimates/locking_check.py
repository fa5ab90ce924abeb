"""The warning that a mesh is too stiff at its degree."""

import warnings

import numpy as np

from qols_fenicsx.engine.record import Result
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, energies
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.problems.error_control import ErrorControl

# An estimator of this share of the energy norm goes with a stiffness that is a tenth too high.
_MOST_SHARE = 0.3


def warn_if_locked(control: ErrorControl, solved: Result) -> None:
    """Warn if the residual is as large as locking makes it. Collective."""
    if not control.may_lock or (form := control.weak_form) is None:
        return
    degree, state = solved.fields["u"].ufl_element().embedded_superdegree, form.state(solved.fields)
    quadrature, plain = Quadrature(form.frames, degree), State(state.u)
    squares = np.abs(energies(form, quadrature, [(plain, plain)])[0])
    squares = with_pressure(form, quadrature, state, squares)
    norm = np.sqrt(total(form.frames.labelled.comm, squares) / form.unit)
    noise = round_off(form, quadrature, state)
    if solved.level.estimator > _MOST_SHARE * norm + noise:
        warnings.warn(
            f"The estimator is {solved.level.estimator / (norm + noise):.0%} of the solution's "
            f"energy norm, so this mesh is too coarse for degree {degree}, and the body may be far "
            "too stiff. Raise the degree, or use adapt with a goal and an accuracy.",
            RuntimeWarning,
            stacklevel=3,
        )


def with_pressure(
    form: WeakForm, quadrature: Quadrature, state: State, squares: np.ndarray
) -> np.ndarray:
    """The cells' energies with those of any pressure, which is all that a fluid at rest has."""
    if state.pressure is None:
        return squares
    squares = squares.copy()
    for at in quadrature.cells([]):
        density = at.volume * at.value(state.pressure) ** 2
        squares[at.cells] += at.mean(density) / form.law.moduli.shear[at.cells]
    return squares


def round_off(form: WeakForm, quadrature: Quadrature, state: State) -> float:
    """The energy norm that round-off can give to a solution that has none. Collective.

    Such are a rigid motion, a body that is held against its expansion, and a fluid at rest.
    """
    labelled, noise = form.frames.labelled, 0.0
    for at in quadrature.cells([]):
        shear = form.law.moduli.shear[at.cells, None]
        stiffness = largest(labelled.comm, shear * at.volume * (at.inverse**2).sum(axis=(0, 1)))
        size = largest(labelled.comm, np.abs(state.u))
        noise += 1e-10 * size * np.sqrt(max(stiffness, 0) * labelled.num_cells)
        stress = 0 if state.pressure is None else (1e-8 * at.value(state.pressure)) ** 2
        if form.loads.source_flux is not None:
            stress = stress + np.sum((1e-10 * form.source_flux(at)) ** 2, axis=(0, 1))
        noise += np.sqrt(total(labelled.comm, at.mean(at.volume * stress / shear)))
    return float(noise)
