"""The checks of an elliptic problem's thermal data, and of a solution against their laws."""

import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.parallel import anywhere, collectively, largest, summed
from qols_fenicsx.problems.linearisation import at_u, holds, samples_of
from qols_fenicsx.quadrature.frames import Frames

# A coarse mesh overshoots. So u may leave a table by this share of its range without a warning.
_BEYOND = 0.005


def checked_zero(absolute_zero: object, radiation: BoundaryField) -> float:
    """The user's `absolute_zero`, which radiation needs."""
    if absolute_zero is None and radiation:
        raise TypeError(
            "radiation needs absolute_zero, in the units of u: -273.15 for °C, or 0 for kelvins."
        )
    if absolute_zero is None:
        return 0.0
    if not isinstance(absolute_zero, Real) or not np.isfinite(float(absolute_zero)):
        raise TypeError(f"absolute_zero must be a finite number, not {absolute_zero!r}.")
    return float(absolute_zero)


def check_variables(problem: Any, given: Mapping[str, BoundaryField]) -> None:
    """Raise unless only those data depend on u or on the time that may."""
    coefficients = ("diffusion", "advection", "reaction", "capacity", "contact")
    data = {name: vars(problem)[name] for name in (*coefficients, "source_flux", "dirichlet")}
    data["neumann"], fixed = given["neumann"], list(coefficients)
    for name in ("robin", "convection", "radiation"):
        data[f"The first entry of {name}"] = given[name].map(lambda pair: pair[0])
        data[f"The second entry of {name}"] = given[name].map(lambda pair: pair[1])
        fixed.append(f"The first entry of {name}")
    laws = "diffusion", "capacity", "The first entry of convection"
    for name, datum in data.items():
        if name not in laws and holds(datum, problem.unknown):
            raise TypeError(
                f"{name} cannot be nonlinear. That is for diffusion, source, capacity and the h "
                "of convection."
            )
        if name in fixed and holds(datum, *(factor for factor, _ in problem.profiles)):
            raise TypeError(f"{name} cannot be timed. That is for loads and boundary values.")


def check_signs(problem: Any) -> None:
    """Raise unless the capacity is positive, and radiation leaves for a real temperature."""
    if not holds(problem.capacity, problem.unknown):
        _require(problem, problem.capacity, lambda c: c > 0, "capacity must be positive")
    emission, ambient = (problem.radiation.map(lambda pair, i=i: pair[i]) for i in (0, 1))
    _require(problem, emission, lambda c: c >= 0, "radiation: c must not be negative")
    if not holds(ambient, *(factor for factor, _ in problem.profiles)):
        rule = f"radiation: T must not lie below absolute_zero = {problem.absolute_zero:g}"
        _require(problem, ambient, lambda t: t >= problem.absolute_zero, rule)


def check_convection(problem: Any, convection: BoundaryField) -> None:
    """Raise if the h of a convection is negative."""
    if not holds(h := convection.map(lambda pair: pair[0]), problem.unknown):
        _require(problem, h, lambda values: values >= 0, "convection: h must not be negative")


def check_laws(problem: Any, u: Expr) -> None:
    """Raise unless the coefficients that depend on u have their signs at this u."""
    frames, conductance = Frames(labelled_of(problem.domain)), problem.robin.map(lambda p: p[0])
    named = {
        "diffusion": problem.diffusion,
        "capacity": problem.capacity,
        "convection": conductance,
    }
    for name, datum in named.items():
        is_used = holds(datum, problem.unknown) and not (name == "capacity" and problem.is_steady)
        for at, value in samples_of(frames, at_u(problem, datum, u)) if is_used else ():
            values, places = at.data(value), at.data(u)
            if value.ufl_shape:
                values = np.linalg.eigvalsh(np.moveaxis(values, (0, 1), (2, 3)))[..., 0]
            values, places = np.broadcast_arrays(values, places)
            with collectively(frames.labelled.comm):
                if np.any(bad := ~(values >= 0 if at.on_sides else values > 0)):
                    raise ValueError(
                        f"{name} must be positive, but its law gives {values[bad][0]:g} at "
                        f"u = {places[bad][0]:g}."
                    )


def check_range(problem: Any, u: fem.Function) -> None:
    """Raise if a solution radiates from below absolute zero, and warn if it leaves a table."""
    frames = Frames(labelled_of(problem.domain))
    comm = frames.labelled.comm
    for at, _ in samples_of(frames, problem.radiation):
        sums = [at.mean(at.measure * v).sum() for v in (at.data(u - problem.absolute_zero), 1)]
        if (mean := np.divide(*summed(comm, sums))) < 0:
            raise ValueError(
                f"A radiating face comes out {-mean:g} below absolute_zero. More heat is taken "
                "out than can come in, or absolute_zero is not in the units of u."
            )
    data = [problem.diffusion, problem.source, problem.robin.map(lambda pair: pair[0])]
    data += [] if problem.is_steady else [problem.capacity]
    for name, (us, _), alarm in problem.tables:
        beyond = 0.0
        for datum in (datum for datum in data if holds(datum, alarm)):
            both = (samples_of(frames, at_u(problem, datum, u, a)) for a in (alarm, None))
            for (at, loud), (_, silent) in zip(*both, strict=True):
                beyond = max(beyond, largest(comm, np.abs(at.data(loud) - at.data(silent))))
        if anywhere(comm, beyond > _BEYOND * (us[-1] - us[0])):
            warnings.warn(
                f"{name}: u leaves the table's range from {us[0]:g} to {us[-1]:g}, beyond which "
                "the nearest row's value is used.",
                RuntimeWarning,
                stacklevel=2,
            )


def _require(problem: Any, datum: Expr | BoundaryField, is_right: Callable, rule: str) -> None:
    if isinstance(datum, BoundaryField) and not datum:
        return
    frames = Frames(labelled_of(problem.domain))
    for at, value in samples_of(frames, datum):
        values = at.data(value)
        with collectively(frames.labelled.comm):
            if np.any(bad := ~is_right(values)):
                raise ValueError(f"{rule}, but is {values[bad][0]:g}.")
