"""Goals that are integrals over cells or facets."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.transfer import fingerprint
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of, weight_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.geometry.keys import Key, Material
from qols_fenicsx.geometry.selection import describe, select_cells, select_interface
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Functional, Goal, GoalValue
from qols_fenicsx.goals.reactions import reaction
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, total, total_count
from qols_fenicsx.problems.data import Datum, coefficient
from qols_fenicsx.problems.expressions import Reader
from qols_fenicsx.problems.problem import Problem, contact_of, named_data
from qols_fenicsx.quadrature.integrals import GEOMETRY_DEGREE, cell_integrals, piece_integrals


class _Linear(Goal):
    @abstractmethod
    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """The goal's integrals."""

    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """Integrate the fields."""
        u, functional = fields["u"], self.functional(problem, earlier)
        functional.check_shape(u.ufl_shape)
        weight, trace, outflow = functional[:3]
        outflow = functional.crossing or outflow
        if outflow and not u.ufl_shape and "flux" not in fields:
            raise ValueError('goals.flux needs a vector u, or a field called "flux".')
        n, flow = ufl.FacetNormal(problem.domain.mesh), u if u.ufl_shape else fields.get("flux")
        if outflow and not u.ufl_shape:
            flow = weight_of(problem.domain) * fields["flux"]
        terms = trace.map(lambda w: ufl.inner(w, u)) | outflow.map(lambda w: w * ufl.dot(flow, n))
        return integrated(ufl.zero() if weight is None else ufl.inner(weight, u), terms, u)


@dataclass(frozen=True)
class Mean(_Linear):
    """The mean over a material."""

    key: Material | None

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """A weight that is constant there."""
        labelled, empty = labelled_of(problem.domain), BoundaryField(problem.domain.mesh)
        inside = np.full(len(labelled.names), self.key is None)
        if self.key is not None:
            inside[select_cells(problem.domain, "goals.mean", self.key)] = True
        ring = weight_of(problem.domain)
        volumes = cell_integrals(labelled, ufl.as_ufl(ring), GEOMETRY_DEGREE)
        if not (volume := total(labelled.comm, volumes[inside])):
            raise ValueError(f"goals.mean: {describe(self.key or 0)} has no cells.")
        return Functional(ring * labelled.cellwise(inside / volume), empty, empty, is_mean=True)


@dataclass(frozen=True, eq=False)
class Integral(_Linear):
    """The integral with a weight."""

    weight: Datum

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """That weight."""
        shapes, empty = (
            [(), (problem.domain.mesh.topology.dim,)],
            BoundaryField(problem.domain.mesh),
        )
        reader, given = Reader(labelled_of(problem.domain), []), earlier.datum(self.weight)
        weight = coefficient(problem.domain, reader, "goals.integral", given, shapes)
        return Functional(weight_of(problem.domain) * weight, empty, empty)

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The weight's present values."""
        return fingerprint(self.functional(problem, earlier).weight, problem.domain.mesh)


@dataclass(frozen=True)
class BoundaryMean(_Linear):
    """The mean over some facets, or over those between two materials."""

    key: Key | tuple
    within: Material | None = None
    component: tuple[int, ...] = ()

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """A trace that is constant there."""
        labelled = labelled_of(problem.domain)
        field = self._one_sided_on_joints(problem, self._sides(problem, earlier))
        ring = weight_of(problem.domain)
        rings = field.map(lambda _: ring)
        area = piece_integrals(hierarchy_of(problem.domain), rings, GEOMETRY_DEGREE).sum()
        if area <= 1e-12 * problem.domain.length_scale**2 * problem.domain.is_revolved:
            raise ValueError(
                f"goals.boundary_mean: {describe(self.key)} is the axis, with no area."
            )
        if len(self.component) > 1 or any(not 0 <= i < labelled.dim for i in self.component):
            raise ValueError(f"goals.boundary_mean: u has no component {self.component}.")
        unit = np.eye(labelled.dim)[self.component] if self.component else np.float64(1)
        weight = ring * Constant(labelled.mesh, unit / area)
        return Functional(None, field.map(lambda _: weight), BoundaryField(labelled.mesh), True)

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The facets, since a predicate may read a variable."""
        return self._sides(problem, earlier).tobytes()

    def data(self, problem: Problem, earlier: EarlierMeshes) -> list[Expr | BoundaryField]:
        """The facets with all their sides, since `within` means the same on any mesh."""
        return [_on(labelled_of(problem.domain), self._sides(problem, earlier))]

    def _sides(self, problem: Problem, earlier: EarlierMeshes) -> np.ndarray:
        if isinstance(self.key, tuple):
            return np.union1d(*select_interface(problem.domain, "goals.boundary_mean", self.key))
        return earlier.select(problem.domain, "goals.boundary_mean", self.key)

    def _one_sided_on_joints(self, problem: Problem, sides: np.ndarray) -> BoundaryField:
        """A field on those of the facets that the material `within` has."""
        labelled, name = labelled_of(problem.domain), "goals.boundary_mean"
        comm, own, joints = labelled.comm, sides, contact_of(problem).sides
        if self.within is not None:
            cells = select_cells(problem.domain, name, self.within)
            own = sides[np.isin(labelled.cells_of(sides), cells)]
            if not anywhere(comm, len(own) > 0):
                raise ValueError(
                    f"{name}: {describe(self.key)} has no facet within {describe(self.within)}."
                )
            sides = labelled.sides_of(labelled.cell_facets.ravel()[own])
        own, both = np.intersect1d(own, joints), np.intersect1d(sides, joints)
        if 2 * total_count(comm, len(own)) > total_count(comm, len(both)):
            advice = (
                "Give `within`, the material whose side is meant"
                if self.within is None
                else "`within` must hold just one of its sides, so give those different cell tags"
            )
            raise ValueError(
                f"{name}: u has two values on the contact at {describe(self.key)}. {advice}."
            )
        parts = (Part(own, ufl.as_ufl(1.0)),) if anywhere(comm, len(own) > 0) else ()
        return _on(labelled, np.setdiff1d(sides, both)) | BoundaryField(labelled.mesh, parts)


@dataclass(frozen=True)
class Flux(_Linear):
    """What flows through some facets."""

    key: Key

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """An outflow of weight one. Inside the domain that is two, as each side counts half."""
        labelled = labelled_of(problem.domain)
        field = _on(labelled, earlier.select(problem.domain, "goals.flux", self.key))
        if anywhere(labelled.comm, np.isin(field.sides, contact_of(problem).sides)):
            raise ValueError(
                f"goals.flux: {describe(self.key)} lies on a contact, where the sum over both "
                "sides is zero. For the heat that enters a from b, give the materials (a, b)."
            )
        cuts = [f.sides for _, f in named_data(problem) if isinstance(f, BoundaryField)]
        if anywhere(
            labelled.comm, ~np.isin(field.sides, np.concatenate([labelled.boundary, *cuts]))
        ):
            raise ValueError(
                f"goals.flux: {describe(self.key)} has interior facets without a condition. They "
                "have no outward normal, and the sum over both sides is zero. For the heat that "
                "enters a from b, give the materials (a, b)."
            )
        # The flux of a scalar's weak form has the weight of a revolved domain in it already.
        form = problem.error_control().weak_form
        ring = weight_of(problem.domain) if form is not None and form.shape else 1
        parts = (
            p._replace(value=ring * Constant(labelled.mesh, np.float64(1 / p.share)))
            for p in field.parts
        )
        empty = BoundaryField(labelled.mesh)
        return Functional(None, empty, BoundaryField(labelled.mesh, tuple(parts)))

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The facets, since a predicate may read a variable."""
        return earlier.select(problem.domain, "goals.flux", self.key).tobytes()


@dataclass(frozen=True)
class InterfaceFlux(_Linear):
    """The heat that enters the first of two materials from the second."""

    pair: tuple

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """The first one's sides of the facets between them."""
        mesh, sides = (
            problem.domain.mesh,
            select_interface(problem.domain, "goals.flux", self.pair)[0],
        )
        empty, entered = BoundaryField(mesh), BoundaryField(mesh, (Part(sides, ufl.as_ufl(1.0)),))
        return Functional(None, empty, empty, crossing=entered)

    def data(self, problem: Problem, earlier: EarlierMeshes) -> list[Expr | BoundaryField]:
        """Nothing, since the materials mean the same on any mesh."""
        return []


@dataclass(frozen=True)
class Force(Goal):
    """The force on some facets along a unit vector, or its moment about that axis through a point.

    Either is -∮ motion·σn, for a translation or a rotation.
    """

    key: Key
    direction: tuple[float, ...]
    about: tuple[float, ...] | None = None

    @property
    def _name(self) -> str:
        return "goals.force" if self.about is None else "goals.moment"

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional:
        """That motion of those facets."""
        labelled, empty = labelled_of(problem.domain), BoundaryField(problem.domain.mesh)
        sides = earlier.select(problem.domain, self._name, self.key)
        if anywhere(labelled.comm, ~np.isin(sides, labelled.boundary)):
            raise ValueError(f"{self._name}: {describe(self.key)} has interior facets.")
        motion = BoundaryField(labelled.mesh, (Part(sides, self._motion(labelled)),))
        return Functional(None, empty, empty, motion=motion)

    def _motion(self, labelled: LabelledMesh) -> Expr:
        mesh, dim = labelled.mesh, labelled.dim
        along = Constant(mesh, np.array(self.direction))
        if self.about is None:
            if len(self.direction) != dim:
                raise ValueError(f"goals.force: direction must have {dim} components.")
            return along
        if len(self.about) != dim or (dim == 2 and any(self.direction[:2])):
            also = ", and the axis must be (0, 0, 1) or its opposite" if dim == 2 else ""
            raise ValueError(f"goals.moment: about must have {dim} components{also}.")
        arm = ufl.SpatialCoordinate(mesh) - Constant(mesh, np.array(self.about))
        return along[2] * ufl.perp(arm) if dim == 2 else ufl.cross(along, arm)

    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """The virtual work of the residual."""
        form, functional = problem.error_control().weak_form, self.functional(problem, earlier)
        if form is None:
            raise TypeError(f"{self._name} is for flows and solids, not {type(problem).__name__}.")
        functional.check_shape(form.shape)
        assert functional.motion is not None
        return GoalValue(*reaction(form, dict(fields), functional.motion))

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The facets, since a predicate may read a variable."""
        return earlier.select(problem.domain, self._name, self.key).tobytes()


def _on(labelled: LabelledMesh, sides: np.ndarray) -> BoundaryField:
    """A field on these sides, with the interior ones in a part of their own."""
    inside, one = ~np.isin(sides, labelled.boundary), ufl.as_ufl(1.0)
    kinds = (kind for kind in (False, True) if anywhere(labelled.comm, inside == kind))
    return BoundaryField(labelled.mesh, tuple(Part(sides[inside == k], one, k) for k in kinds))


def integrated(volume: Expr, surface: BoundaryField, u: fem.Function) -> GoalValue:
    """The integrals of two densities, with a rule that suits the degree of u."""
    dx = ufl.dx(domain=surface.mesh)
    value = _assembled(volume * dx + surface.integral(), u)
    return GoalValue(value, _assembled(abs(volume) * dx + surface.map(abs).integral(), u))


def _assembled(form: ufl.Form, u: fem.Function) -> float:
    compiled = compile_form(form, 2 * u.ufl_element().embedded_superdegree + 6)
    return total(u.function_space.mesh.comm, fem.assemble_scalar(compiled) if compiled else 0)
