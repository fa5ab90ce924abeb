"""The adjoint problem of a goal, and its solution."""

import copy
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from qols_fenicsx.bounds.crossing import crossing
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant, varies
from qols_fenicsx.galerkin.weak_form import Loads, Names
from qols_fenicsx.goals.goal import Functional
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import floating_pieces, weak_form_of
from qols_fenicsx.quadrature.integrals import piece_integrals

_QUADRATURE = 14
# The bound counts the adjoint's algebraic error. Above so many cells, it may be this share.
_CHEAP, _ALGEBRAIC_FRACTION = 3000, 0.03


class Adjoint(NamedTuple):
    """A goal as J(u) = ∮ known + loads(u) + ℓ(z) - B(u, z), for any z with the adjoint's trace.

    Attributes:
        problem: The problem that the best z solves.
        loads: The goal's terms in u.
        known: Its terms that the boundary conditions give.
        solution: Gives that z. It is solved for once.
        step: For a flux between bonded materials, what z is lowered by on each owned cell.
    """

    problem: EllipticProblem
    loads: Loads
    known: BoundaryField
    solution: Callable[[], fem.Function]
    step: np.ndarray | None = None

    def with_step(self) -> fem.Function:
        """The solution, lowered by any step."""
        z = self.solution()
        if self.step is None:
            return z
        count, degree = len(self.step), z.ufl_element().embedded_superdegree
        whole = fem.Function(labelled_of(self.problem.domain).space(("DG", degree)))
        own, broken = (f.function_space.dofmap.list[:count] for f in (z, whole))
        whole.x.array[broken] = z.x.array[own] - self.step[:, None]
        whole.x.scatter_forward()
        return whole


def adjoint_of(
    problem: EllipticProblem, goal: Functional, discrete: DiscreteProblem
) -> Adjoint | str:
    """The adjoint of a goal with a `trace`, an `outflow` or a `crossing`; or why it has none.

    It is solved with the engines of `discrete`, if those are the problem's own and fit it.
    """
    goal.check_shape(())
    mesh, is_own = problem.domain.mesh, (problem.original or problem) is discrete.problem
    if goal.crossing:
        if isinstance(found := crossing(problem, goal.crossing.sides), str):
            return found
        solve, empty = cache(partial(_solved, found.problem, discrete, is_own)), BoundaryField(mesh)
        loads = Loads(None, None, empty, jump=found.jump or None)
        return Adjoint(found.problem, loads, empty, solve, found.step)
    zero, n = Constant(mesh, np.float64(0)), ufl.FacetNormal(mesh)
    dirichlet, neumann, robin, inflow, known = (list[Part]() for _ in range(5))

    for part, trace, outflow in _split(problem.dirichlet, goal):
        dirichlet.append(part._replace(value=zero if outflow is None else -outflow))
        if trace is not None:
            known.append(part._replace(value=trace * part.value))
    for part, trace, outflow in _split(problem.neumann | problem.robin, goal):
        alpha, h = part.value if part.value.ufl_shape else (None, part.value)
        if outflow is not None:
            known.append(part._replace(value=outflow * h))
            trace = None if alpha is None else -outflow * alpha
        if trace is not None:
            inflow.append(part._replace(value=trace))
        if problem.advection is not None and not part.is_interior:
            alpha = ufl.dot(problem.advection, n) + (0 if alpha is None else alpha)
        load = zero if trace is None else trace
        value = load if alpha is None else ufl.as_vector([alpha, load])
        (neumann if alpha is None else robin).append(part._replace(value=value))
    taken = (problem.dirichlet | problem.neumann | problem.robin).sides
    free = [part._replace(sides=np.setdiff1d(part.sides, taken)) for part in goal.trace.parts]
    free = [part for part in free if anywhere(mesh.comm, len(part.sides) > 0)]

    adjoint, terms = copy.copy(problem), BoundaryField(mesh, (*inflow, *free))
    adjoint.dirichlet, adjoint.neumann, adjoint.robin = (
        BoundaryField(mesh, tuple(parts)) for parts in (dirichlet, neumann + free, robin)
    )
    adjoint.source, adjoint.source_flux = _without_means(problem, goal.weight, terms), None
    if (b := problem.advection) is not None:
        adjoint.advection = -b
        if varies(b):
            reaction = 0 if problem.reaction is None else problem.reaction
            adjoint.reaction = reaction - expand_derivatives(ufl.div(b))
    solve = cache(partial(_solved, adjoint, discrete, is_own and b is None, bool(free)))
    return Adjoint(
        adjoint, Loads(adjoint.source, None, terms), BoundaryField(mesh, tuple(known)), solve
    )


def _split(field: BoundaryField, goal: Functional) -> list[tuple[Part, Expr, Expr]]:
    """A condition's parts, cut where the goal ends, with its trace and its outflow on each."""
    facets, pieces = goal.trace | goal.outflow, []
    for part in field.parts:
        pieces.append((part._replace(sides=np.setdiff1d(part.sides, facets.sides)), None, None))
        for sides, value, _ in (p for p in facets.parts if p.is_interior == part.is_interior):
            # A condition on interior facets already speaks of the sum over both sides.
            terms = (value, None) if goal.trace else (None, part.share * value)
            pieces.append((part._replace(sides=np.intersect1d(part.sides, sides)), *terms))
    return [piece for piece in pieces if anywhere(field.mesh.comm, len(piece[0].sides) > 0)]


def _without_means(problem: EllipticProblem, weight: Expr | None, trace: BoundaryField) -> Expr:
    """The weight of a goal that sees no constant on pieces where the mean of u is zero."""
    hierarchy, floating = hierarchy_of(problem.domain), floating_pieces(problem)
    if not floating.any():
        return weight
    weight = ufl.zero() if weight is None else weight
    sums = [
        piece_integrals(hierarchy, term, _QUADRATURE) for term in (weight, trace, ufl.as_ufl(1))
    ]
    means = floating * (sums[0] + sums[1]) / sums[2]
    return weight - hierarchy.labelled.cellwise(means[hierarchy.pieces])


def _solved(
    adjoint: EllipticProblem, discrete: DiscreteProblem, is_shared: bool, is_cut: bool = False
) -> fem.Function:
    """The adjoint's solution. The bound takes any function, so the test spaces are the cheapest.

    Args:
        adjoint: The problem.
        discrete: The primal one, with its engines.
        is_shared: Whether the two have the same operator.
        is_cut: Whether the adjoint has conditions on further facets, inside the domain.
    """
    fraction = _ALGEBRAIC_FRACTION if labelled_of(adjoint.domain).num_cells > _CHEAP else None
    form, degree = replace(weak_form_of(adjoint), names=Names()), discrete.settings.degree
    if form.obstacle is None and is_shared:
        return discrete.galerkin(degree).solve(form, fraction=fraction).fields["u"]
    if is_shared and not is_cut:
        terms = discrete.terms(adjoint, degree)
        return discrete.least_squares(degree).solve(terms, fraction=fraction).fields["u"]
    settings = discrete.settings if form.obstacle else Settings(degree, test_spaces="minimal")
    with closing(DiscreteProblem(adjoint, settings)) as own:
        return own.solve(fraction=fraction).fields["u"]
