"""A goal that is any functional of u, written in UFL."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from qols_fenicsx.data.transfer import fingerprint, terminals_of
from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.failures import together
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.geometry.selection import select_cells, select_sides
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Functional, Goal, GoalValue
from qols_fenicsx.goals.integrals import integrated
from qols_fenicsx.problems.problem import Problem, shape_of_u

_NAME = "goals.functional"


@dataclass(frozen=True, eq=False)
class UflFunctional(Goal):
    """The value of a form. If that is linear in u, and has no derivative, it has an adjoint."""

    form: Callable[[fem.Function], ufl.Form]

    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """Integrate the form."""
        u = fields["u"]
        symbol, volume, surface = self._integrands(problem, earlier)
        on_facets = surface.map(lambda density: ufl.replace(density, {symbol: u}))
        return integrated(ufl.replace(volume, {symbol: u}), on_facets, u)

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional | None:
        """The form as weights of u, if it is that."""
        u, volume, surface = self._integrands(problem, earlier)
        densities = [volume, *(part.value for part in surface.parts)]
        if not all(_is_weighted(density, u) for density in densities):
            return None

        def weight(density: Expr) -> Expr:
            return expand_derivatives(ufl.diff(density, u))

        inside = None if isinstance(volume, ufl.classes.Zero) else weight(volume)
        return Functional(inside, surface.map(weight), BoundaryField(problem.domain.mesh))

    def data(self, problem: Problem, earlier: EarlierMeshes) -> list[Expr | BoundaryField]:
        """The densities."""
        return list(self._integrands(problem, earlier)[1:])

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The form with the present values of its data, since it may read a variable."""
        symbol, volume, surface = self._integrands(problem, earlier)
        blank = {symbol: fem.Function(symbol.ufl_function_space())}
        densities = [volume, *(part.value for part in surface.parts)]
        digests = (fingerprint(ufl.replace(d, blank), problem.domain.mesh) for d in densities)
        return b"".join(digests) + surface.sides.tobytes()

    def _integrands(
        self, problem: Problem, earlier: EarlierMeshes
    ) -> tuple[Expr, Expr, BoundaryField]:
        """A symbol for u, and the densities in the cells and on the boundary."""
        shape = shape_of_u(problem)
        domain, labelled = problem.domain, labelled_of(problem.domain)
        written_on, stand_in, form = self._written([domain, *earlier.domains], shape)
        before = ufl.Coefficient(stand_in.function_space)
        u = ufl.Coefficient(labelled.space(("P", 1, shape) if shape else ("P", 1)))
        volume, surface = ufl.zero(), BoundaryField(labelled.mesh)
        for integral in form.integrals():
            density = earlier.datum(ufl.replace(integral.integrand(), {stand_in: before}))
            density, kind = ufl.replace(density, {before: u}), integral.integral_type()
            if kind not in ("cell", "exterior_facet"):
                raise ValueError(f"{_NAME} takes integrals over dx and ds, not over {kind}.")
            tags = written_on.cell_tags if kind == "cell" else written_on.facet_tags
            if integral.subdomain_data() not in (None, tags):
                raise ValueError(f"{_NAME}: a measure's subdomain_data must be the domain's tags.")
            tag = integral.subdomain_id()
            if kind == "exterior_facet":
                sides = labelled.boundary
                if tag != "everywhere":
                    sides = np.intersect1d(sides, select_sides(domain, _NAME, tag))
                surface = surface.plus(BoundaryField(labelled.mesh, (Part(sides, density),)))
            elif tag == "everywhere":
                volume += density
            else:
                cells = np.isin(np.arange(len(labelled.names)), select_cells(domain, _NAME, tag))
                volume += labelled.cellwise(cells) * density
        return u, volume, surface

    def _written(
        self, domains: list[Domain], shape: tuple[int, ...]
    ) -> tuple[Domain, fem.Function, ufl.Form]:
        """The first of some domains on whose mesh the form can be written, with its u there."""
        failure: Exception | None = None
        for domain in domains:
            u = fem.Function(labelled_of(domain).space(("P", 1, shape) if shape else ("P", 1)))
            try:
                with together(domain.mesh.comm):
                    form = self.form(u)
            except ValueError as error:  # UFL finds two meshes in one integral.
                failure = failure or error
                continue
            if not isinstance(form, ufl.Form) or form.arguments():
                raise TypeError(f"{_NAME}: form(u) must be a number in UFL, such as u**2 * dx.")
            data = terminals_of(integral.integrand() for integral in form.integrals())
            fields = (t for t in data if not isinstance(t, fem.Constant))
            meshes = {mesh for field in fields for mesh in ufl.domain.extract_domains(field)}
            if meshes | set(form.ufl_domains()[:1]) == {domain.mesh.ufl_domain()}:
                return domain, u, form
        raise failure or ValueError(f"{_NAME}: the form is written on another mesh.")


def _is_weighted(density: Expr, u: Expr) -> bool:
    """Whether a density is a weight times u."""
    density = expand_derivatives(density)
    nodes = unique_pre_traversal(density)
    if any(isinstance(n, ufl.classes.Grad) and u in terminals_of([n]) for n in nodes):
        return False
    if u in terminals_of([expand_derivatives(ufl.diff(density, u))]):
        return False
    # A condition on u has the derivative zero, and a term without u has none.
    conditions = (n for n in unique_pre_traversal(density) if isinstance(n, ufl.classes.Condition))
    if any(u in terminals_of([condition]) for condition in conditions):
        return False
    return isinstance(ufl.replace(density, {u: ufl.zero(*u.ufl_shape)}), ufl.classes.Zero)
