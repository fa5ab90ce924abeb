"""An elliptic problem's data as the engines take them: a weak form, or an equation."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.forms.quadrature_values import on_cells, on_sides
from qols_fenicsx.formulations.elliptic import Equation
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.newton_engine import Nonlinearity
from qols_fenicsx.galerkin.weak_form import Dirichlet, Loads, Names, WeakForm
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.heat_checks import (
    check_laws,
    check_range,
)
from qols_fenicsx.problems.linearisation import (
    ambient_mean,
    at_u,
    has_laws,
    has_settled,
    holds,
    linearised,
    outflow,
    weighted,
)
from qols_fenicsx.quadrature.integrals import is_nonzero, touches

# An `EllipticProblem`, whose module imports this one.
type Elliptic = Any


def is_nonlinear(problem: Elliptic) -> bool:
    """Whether the equation is nonlinear. In a steady one, the capacity plays no part."""
    stores = not problem.is_steady and holds(problem.capacity, problem.unknown)
    return bool(problem.radiation) or has_laws(problem) or stores


def floating_pieces(problem: Elliptic) -> np.ndarray:
    """For each piece of the mesh, whether a constant can be added to u there."""
    hierarchy = hierarchy_of(problem.domain)
    fixed = touches(hierarchy, problem.dirichlet) | problem.is_tangent | (not problem.is_steady)
    if not fixed.all():
        u, pairs = problem.unknown, problem.robin | problem.radiation
        fixed |= is_nonzero(hierarchy, pairs.map(lambda p: 1.0 if holds(p, u) else p[0]))
        fixed |= holds(problem.source, u)
        fixed |= is_nonzero(hierarchy, problem.reaction)
    return ~fixed


def equation_of(problem: Elliptic) -> Equation:
    """A problem's data as the formulations take them."""
    p, floating = problem, floating_pieces(problem)
    cells = floating[hierarchy_of(p.domain).pieces] if floating.any() else False
    coefficients = p.diffusion, p.advection, p.reaction, p.source, p.source_flux
    conditions = p.dirichlet, p.neumann, p.robin
    return Equation(p.domain, *coefficients, *conditions, cells, BoundaryField(p.domain.mesh))


def loads_of(problem: Elliptic) -> Loads:
    """A problem's right-hand side, without the insulated parts."""
    inflow = _without_zeros(problem.neumann | problem.robin.map(lambda pair: pair[1]))
    return Loads(problem.source, problem.source_flux, inflow, jump=problem.free_jump or None)


def _without_zeros(field: BoundaryField) -> BoundaryField:
    parts = (part for part in field.parts if not isinstance(part.value, ufl.classes.Zero))
    return BoundaryField(field.mesh, tuple(parts))


def weak_form_of(problem: Elliptic) -> WeakForm:
    """The usual weak form. A nonlinear law holds its source, its inflow and its capacity."""
    hierarchy, floating = hierarchy_of(problem.domain), floating_pieces(problem)
    b, c, g2, value = (
        problem.advection,
        problem.reaction,
        problem.source_flux,
        partial(at_u, problem),
    )

    def volume(u: Expr, gradient: Expr, _: Expr) -> tuple[Expr, Expr | float]:
        carried = 0 if b is None else ufl.dot(b, gradient)
        return value(problem.diffusion, u) * gradient, carried if c is None else carried + c * u

    def balance(u: Expr, gradient: Expr, rate: Expr) -> tuple[Expr, Expr]:
        flux, sink = volume(u, gradient, rate)
        sink += 0 if problem.source is None else -value(problem.source, u)
        return flux, sink if problem.is_steady else sink + value(problem.capacity, u) * rate

    def fields(u: Expr, gradient: Expr, p: Expr) -> dict[str, Expr]:
        flux = volume(u, gradient, p)[0]
        return {"flux": flux if g2 is None else flux + g2}

    law = Law(
        hierarchy.labelled,
        (),
        volume,
        facets=lambda u: problem.robin.map(lambda pair: pair[0] * u),
        joints=lambda jump: problem.contact.map(lambda h: h * jump),
        weight=problem.weight,
        mass=None if holds(problem.capacity, problem.unknown) else problem.capacity,
    )
    loads, obstacle = loads_of(weighted(problem)), asymmetry(problem)
    if is_nonlinear(problem):
        entering = _without_zeros(problem.neumann).map(lambda heat: -heat)
        law = replace(law, volume=balance, facets=lambda u: outflow(problem, u) | entering)
        loads = Loads(None, loads.source_flux, BoundaryField(problem.domain.mesh))
        obstacle = "it has radiation or nonlinear data"
    return WeakForm(
        hierarchy,
        law,
        loads,
        tuple(map(Dirichlet, problem.dirichlet.parts)),
        (hierarchy.labelled.cellwise(floating[hierarchy.pieces]),) if floating.any() else (),
        fields=fields,
        obstacle=obstacle,
        names=Names(eliminated=("flux",)),
    )


def nonlinearity_of(problem: Elliptic) -> Nonlinearity:
    """What Newton's method needs of a problem."""

    def tangent(at: fem.Function | float) -> WeakForm:
        u = at if isinstance(at, fem.Function) else Constant(problem.domain.mesh, np.float64(at))
        check_laws(problem, u)
        return weak_form_of(linearised(problem, u))

    start, check = partial(ambient_mean, problem), partial(check_range, problem)
    return Nonlinearity(
        tangent, start, check, None if has_laws(problem) else partial(has_settled, problem)
    )


def asymmetry(problem: Elliptic) -> str | None:
    """Why a problem is not symmetric and coercive, if it is not."""
    if problem.is_tangent:
        return None
    labelled, reaction = labelled_of(problem.domain), problem.reaction
    if problem.advection is not None:
        return "advection makes the problem unsymmetric"
    if reaction is not None and anywhere(labelled.comm, on_cells(labelled, reaction) < 0):
        return "the reaction is negative"
    for sides, pair, _ in problem.robin.parts:
        is_given = not holds(pair, problem.unknown)
        if is_given and anywhere(labelled.comm, on_sides(labelled, pair[0], sides, 4) < 0):
            return "the Robin coefficient is negative"
    return None
