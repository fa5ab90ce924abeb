"""The plain linear problems that stand for a nonlinear, a transient or a revolved one."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from qols_fenicsx.data.transfer import terminals_of
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.parallel import anywhere, summed
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss

# A step of this share of the absolute temperature leaves 1.5 times that share of itself.
_SHORT = 1e-3


def holds(datum: Expr | BoundaryField | None, *variables: Expr) -> bool:
    """Whether a datum depends on any of these."""
    return datum is not None and not set(variables).isdisjoint(terminals_of([datum]))


def has_laws(problem: Any) -> bool:
    """Whether a datum of the steady problem depends on u."""
    data = problem.diffusion, problem.source, problem.robin
    return any(holds(datum, problem.unknown) for datum in data)


def at_u(problem: Any, datum: Any, u: Expr, alarm: Expr | None = None) -> Any:
    """A datum with this u in it. With an `alarm`, it also counts how far u is beyond that table."""
    if isinstance(datum, BoundaryField):
        return datum.map(lambda value: at_u(problem, value, u, alarm))
    if not holds(datum, problem.unknown):
        return datum
    silent = {other: ufl.as_ufl(float(other is alarm)) for *_, other in problem.tables}
    return ufl.replace(datum, {problem.unknown: u, **silent})


def added(first: BoundaryField, second: BoundaryField) -> BoundaryField:
    """The sum of two fields of pairs, which may overlap. Collective."""
    both = first.combined(second, lambda a, b: ufl.as_vector([a[0] + b[0], a[1] + b[1]]))
    return first.without(second) | second.without(first) | both


def radiated(problem: Any, pair: Expr, u: Expr) -> Expr:
    """The heat that leaves by radiation. It goes on falling below absolute zero, for Newton."""
    hot, ambient = (value - problem.absolute_zero for value in (u, pair[1]))
    return pair[0] * (abs(hot) * hot**3 - ambient**4)


def outflow(problem: Any, u: Expr) -> BoundaryField:
    """The heat that leaves by the Robin pairs and by radiation. Its parts may overlap."""
    cooling = at_u(problem, problem.robin, u).map(lambda pair: pair[0] * u - pair[1])
    return cooling | problem.radiation.map(lambda pair: radiated(problem, pair, u))


def linearised(problem: Any, u: Expr, rate: Expr | None = None) -> Any:
    """The linear problem that has the same residual at u, with this derivative in time.

    Its operator is the tangent, less the parts that are not symmetric or not positive.
    """
    twin, v = copy.copy(problem), ufl.variable(u)

    def slope(heat: Expr, least: Expr | float) -> Expr:
        tangent = expand_derivatives(ufl.diff(heat, v))
        # A law such as |u - T|^¼ has no tangent at T, which the comparison also catches.
        return ufl.conditional(ufl.gt(tangent, least), tangent, least)

    def cooling(pair: Expr) -> Expr:
        if not holds(pair, problem.unknown):
            return pair
        alpha, given = at_u(problem, pair, v)
        tangent = slope(alpha * v - given, alpha)
        return ufl.as_vector([tangent, given + (tangent - alpha) * u])

    def radiating(pair: Expr) -> Expr:
        tangent = 4 * pair[0] * abs(u - problem.absolute_zero) ** 3
        return ufl.as_vector([tangent, tangent * u - radiated(problem, pair, u)])

    twin.diffusion, twin.source, twin.capacity = (
        at_u(problem, datum, u) for datum in (problem.diffusion, problem.source, problem.capacity)
    )
    if holds(problem.source, problem.unknown):
        reaction = slope(-at_u(problem, problem.source, v), 0.0)
        twin.reaction = reaction if problem.reaction is None else problem.reaction + reaction
        twin.source += reaction * u
    if rate is not None:
        twin.source = (0 if twin.source is None else twin.source) - twin.capacity * rate
    twin.robin = added(problem.robin.map(cooling), problem.radiation.map(radiating))
    twin.radiation, twin.tables, twin.is_tangent = BoundaryField(problem.domain.mesh), [], True
    twin.original = problem
    return twin


def shifted(problem: Any, shift: float) -> Any:
    """A linear problem with the further reaction s times its capacity."""
    if not shift:
        return problem
    twin, reaction = copy.copy(problem), Constant(problem.domain.mesh, shift) * problem.capacity
    twin.reaction = reaction if problem.reaction is None else problem.reaction + reaction
    return twin


def weighted(problem: Any) -> Any:
    """A linear problem with the weight of its body of revolution taken into its data."""
    if not isinstance(weight := problem.weight, Expr):
        return problem
    twin = copy.copy(problem)
    for name in ("diffusion", "advection", "reaction", "source", "source_flux", "capacity"):
        vars(twin)[name] = None if (datum := vars(problem)[name]) is None else weight * datum
    twin.neumann, twin.contact = (f.map(lambda h: weight * h) for f in (twin.neumann, twin.contact))
    twin.robin = problem.robin.map(lambda pair: ufl.as_vector([weight * entry for entry in pair]))
    twin.weight, twin.original = 1, problem.original or problem
    return twin


def has_settled(problem: Any, before: Expr, after: Expr) -> bool:
    """Whether a Newton step is so short that radiation's remainder is far smaller than it."""
    frames, absolute = Frames(labelled_of(problem.domain)), before - problem.absolute_zero
    faces = [at for at, _ in samples_of(frames, problem.radiation)]
    is_long = [(np.abs(at.data(after - before)) > _SHORT * at.data(absolute)).any() for at in faces]
    return not anywhere(frames.labelled.comm, any(is_long))


def ambient_mean(problem: Any) -> float:
    """The mean of the temperatures that the conditions name, or zero if they name none."""
    frames, sums = Frames(labelled_of(problem.domain)), np.zeros(2)
    named = problem.dirichlet | problem.ambient | problem.radiation.map(lambda pair: pair[1])
    for at, value in samples_of(frames, named):
        sums += [at.mean(at.measure * values).sum() for values in (at.data(value), 1)]
    whole, area = summed(frames.labelled.comm, sums)
    return float(whole / (area or 1))


def samples_of(frames: Frames, datum: Expr | BoundaryField) -> Iterator[tuple[Points, Expr]]:
    """A few points in all cells, or on each part of a boundary field, with the datum there."""
    if isinstance(datum, BoundaryField):
        for sides, value, _ in datum.parts:
            yield Points(frames, gauss(frames.dim - 1, 5), sides), value
    else:
        yield Points(frames, gauss(frames.dim, 4), np.arange(len(frames))), datum
