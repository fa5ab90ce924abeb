"""Goals that are integrals over cells or facets."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.domains.selection import Key, describe, select_cells
from qols_fenicsx.forms.boundary import BoundaryField, Part
from qols_fenicsx.forms.carrying import fingerprint
from qols_fenicsx.forms.compiling import Constant, compile_form
from qols_fenicsx.forms.integrals import cell_weights, side_weights
from qols_fenicsx.goals.goal import Fields, Functional, Goal, Reading
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.problems.data import Datum, coefficient
from qols_fenicsx.problems.elasticity import ElasticityProblem
from qols_fenicsx.problems.expressions import Reader
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.problems.stokes import StokesProblem

# The degree of the rules for areas and volumes, which is ample for curved cells.
_GEOMETRY = 14


class _Linear(Goal):
    @abstractmethod
    def functional(self, problem: Problem, origin: Origin) -> Functional:
        """The goal's integrals."""

    def read(self, problem: Problem, origin: Origin, fields: Fields) -> Reading:
        """Integrate the fields."""
        u, (weight, trace, outflow, _) = fields["u"], self.functional(problem, origin)
        if (u.ufl_shape and trace) or (weight is not None and weight.ufl_shape != u.ufl_shape):
            raise ValueError(
                f"This goal does not fit u, whose shape is {u.ufl_shape}. Use goals.integral with "
                "a weight of that shape."
            )
        if outflow and not u.ufl_shape and "flux" not in fields:
            raise ValueError('goals.flux needs a vector u, or a field called "flux".')
        n, flow = ufl.FacetNormal(problem.domain.mesh), u if u.ufl_shape else fields.get("flux")
        terms = trace.map(lambda w: w * u) | outflow.map(lambda w: w * ufl.dot(flow, n))
        volume = ufl.zero() if weight is None else ufl.inner(weight, u)
        dx = ufl.dx(domain=problem.domain.mesh)
        value = _assembled(volume * dx + terms.integral(), u)
        return Reading(value, _assembled(abs(volume) * dx + terms.map(abs).integral(), u))


@dataclass(frozen=True)
class Mean(_Linear):
    """The mean over a material."""

    key: int | str | None

    def functional(self, problem: Problem, origin: Origin) -> Functional:
        """A weight that is constant there."""
        labelled, empty = labelled_of(problem.domain), BoundaryField(problem.domain.mesh)
        inside = np.full(len(labelled.names), self.key is None)
        if self.key is not None:
            inside[select_cells(problem.domain, "goals.mean", self.key)] = True
        if not (volume := total(labelled.comm, cell_weights(labelled, _GEOMETRY)[inside])):
            raise ValueError(f"goals.mean: {describe(self.key or 0)} has no cells.")
        return Functional(labelled.cellwise(inside / volume), empty, empty, is_mean=True)


@dataclass(frozen=True, eq=False)
class Integral(_Linear):
    """The integral with a weight."""

    weight: Datum

    def functional(self, problem: Problem, origin: Origin) -> Functional:
        """That weight."""
        shapes, empty = (
            [(), (problem.domain.mesh.topology.dim,)],
            BoundaryField(problem.domain.mesh),
        )
        reader, given = Reader(labelled_of(problem.domain), []), origin.datum(self.weight)
        weight = coefficient(problem.domain, reader, "goals.integral", given, shapes)
        return Functional(weight, empty, empty)

    def fingerprint(self, problem: Problem, origin: Origin) -> bytes:
        """The weight's present values."""
        return fingerprint(self.functional(problem, origin).weight, problem.domain.mesh)


@dataclass(frozen=True)
class BoundaryMean(_Linear):
    """The mean over some facets."""

    key: Key

    def functional(self, problem: Problem, origin: Origin) -> Functional:
        """A trace that is constant there."""
        labelled = labelled_of(problem.domain)
        field = _on(labelled, origin.select(problem.domain, "goals.boundary_mean", self.key))
        areas = [p.share * side_weights(labelled, p.sides, _GEOMETRY).sum() for p in field.parts]
        weight = Constant(labelled.mesh, np.float64(1 / total(labelled.comm, areas)))
        return Functional(None, field.map(lambda _: weight), BoundaryField(labelled.mesh), True)

    def fingerprint(self, problem: Problem, origin: Origin) -> bytes:
        """The facets, since a predicate may read a variable."""
        return origin.select(problem.domain, "goals.boundary_mean", self.key).tobytes()


@dataclass(frozen=True)
class Flux(_Linear):
    """What flows through some facets."""

    key: Key

    def functional(self, problem: Problem, origin: Origin) -> Functional:
        """An outflow of weight one. Inside the domain that is two, as each side counts half."""
        labelled = labelled_of(problem.domain)
        field = _on(labelled, origin.select(problem.domain, "goals.flux", self.key))
        cuts = [f.sides for f in vars(problem).values() if isinstance(f, BoundaryField)]
        if anywhere(
            labelled.comm, ~np.isin(field.sides, np.concatenate([labelled.boundary, *cuts]))
        ):
            raise ValueError(
                f"goals.flux: {describe(self.key)} has interior facets without a condition. They "
                "have no outward normal, and the sum over both sides is zero."
            )
        parts = (
            p._replace(value=Constant(labelled.mesh, np.float64(1 / p.share))) for p in field.parts
        )
        empty = BoundaryField(labelled.mesh)
        return Functional(None, empty, BoundaryField(labelled.mesh, tuple(parts)))

    def fingerprint(self, problem: Problem, origin: Origin) -> bytes:
        """The facets, since a predicate may read a variable."""
        return origin.select(problem.domain, "goals.flux", self.key).tobytes()


@dataclass(frozen=True)
class Force(Goal):
    """The force on some facets along a unit vector, -∮ direction·σn."""

    key: Key
    direction: tuple[float, ...]

    def read(self, problem: Problem, origin: Origin, fields: Fields) -> Reading:
        """From the weak form on supports, since that converges faster, and else from σ."""
        labelled, u = labelled_of(problem.domain), fields["u"]
        if not isinstance(problem, (StokesProblem, ElasticityProblem)):
            raise TypeError(f"goals.force is for flows and solids, not {type(problem).__name__}.")
        if len(self.direction) != labelled.dim:
            raise ValueError(f"goals.force: direction must have {labelled.dim} components.")
        sides = origin.select(problem.domain, "goals.force", self.key)
        if anywhere(labelled.comm, ~np.isin(sides, labelled.boundary)):
            raise ValueError(f"goals.force: {describe(self.key)} has interior facets.")

        held, sliding = problem.held.sides, problem.symmetry.sides
        supports = np.intersect1d(sides, np.union1d(held, sliding))
        along, hat = Constant(labelled.mesh, np.zeros(labelled.dim)), _hats(labelled, supports)
        n, stress = ufl.FacetNormal(labelled.mesh), problem.stress(fields)
        traction, push = ufl.dot(stress * n, along), ufl.dot(stress * n, n) * ufl.dot(n, along)
        # The weak form also takes in the supports beside the facets, as far as the hats reach.
        direct = (
            Part(np.setdiff1d(sides, supports), traction),
            Part(np.setdiff1d(held, sides), -hat * traction),
            Part(np.setdiff1d(sliding, sides), -hat * push),
        )
        forms = (
            problem.reaction(fields, hat * along),
            BoundaryField(labelled.mesh, direct).integral(),
        )
        force = []
        for axis in np.eye(labelled.dim):
            along.value[:] = axis
            force.append(-sum(_assembled(form, u) for form in forms))
        return Reading(float(np.dot(force, self.direction)), float(np.linalg.norm(force)))

    def fingerprint(self, problem: Problem, origin: Origin) -> bytes:
        """The facets, since a predicate may read a variable."""
        return origin.select(problem.domain, "goals.force", self.key).tobytes()


def _on(labelled: LabelledMesh, sides: np.ndarray) -> BoundaryField:
    """A field on these sides, with the interior ones in a part of their own."""
    inside, one = ~np.isin(sides, labelled.boundary), ufl.as_ufl(1.0)
    kinds = (kind for kind in (False, True) if anywhere(labelled.comm, inside == kind))
    return BoundaryField(labelled.mesh, tuple(Part(sides[inside == k], one, k) for k in kinds))


def _hats(labelled: LabelledMesh, sides: np.ndarray) -> Expr:
    """The sum of the hat functions of these sides' vertices."""
    space = labelled.space(("P", 1))
    hat, (cells, local) = fem.Function(space), labelled.pairs(sides).T
    hat.x.array[space.dofmap.list[cells][np.arange(labelled.dim + 1) != local[:, None]]] = 1
    hat.x.scatter_reverse(la.InsertMode.add)
    hat.x.scatter_forward()
    hat.x.array[:] = hat.x.array > 0
    return hat


def _assembled(form: ufl.Form, u: fem.Function) -> float:
    compiled = compile_form(form, 2 * u.ufl_element().embedded_superdegree + 6)
    return total(u.function_space.mesh.comm, fem.assemble_scalar(compiled))
