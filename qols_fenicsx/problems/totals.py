"""Loads that are given by their total: a power, a force or a torque."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, hierarchy_of, weight_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import MeshConstant
from qols_fenicsx.forms.quadrature_values import is_uniform
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.problems.expressions import Datum, Reader, Shape
from qols_fenicsx.quadrature.integrals import GEOMETRY_DEGREE, Term, piece_integrals

_KEYWORDS = ("source", "neumann", "force", "traction")


@dataclass(frozen=True, eq=False)
class Total:
    """What `total` returns."""

    value: Datum
    moment: Datum = None

    def __repr__(self) -> str:
        moment = "" if self.moment is None else f", moment={self.moment!r}"
        return f"total({self.value!r}{moment})"


def total(value: Datum, moment: Datum = None) -> Total:
    """A load that is spread evenly over what its key selects, so that it integrates to `value`.

    It is a datum for `source`, `neumann`, `force` or `traction`. The total is exact on every mesh
    that is solved.

    Args:
        value: A number or a vector, which may hold Constants.
        moment: For a traction, the moment about the facets' centroid, which adds a linear part.
            It is a vector in 3D, and an anticlockwise scalar in 2D.
    """
    return Total(value, moment)


def is_total(keyword: str, datum: Datum) -> bool:
    """Whether a datum is a total. Raises if its keyword does not take that."""
    if not isinstance(datum, Total):
        return False
    if keyword not in _KEYWORDS:
        raise TypeError(f"{keyword} cannot be a total. That is for {', '.join(_KEYWORDS)}.")
    if datum.moment is not None and keyword != "traction":
        raise TypeError(f"{keyword}: only the total of a traction can have a moment.")
    return True


class DistributedLoad(NamedTuple):
    """A total on its region, with the Constants that depend on that region's shape.

    Attributes:
        region: One on the cells or the facets of the load.
        value: The total.
        per_size: The reciprocal of the region's volume or area.
        weight: The factor of all integrals over the domain.
        moment: The moment, or None.
        centroid: The region's centroid, if there is a moment.
        per_inertia: The inverse of its tensor of inertia about that point, likewise.
    """

    region: Term
    value: Expr
    per_size: MeshConstant
    weight: Expr | int
    moment: Expr | None = None
    centroid: MeshConstant | None = None
    per_inertia: MeshConstant | None = None

    @classmethod
    def read(
        cls,
        domain: Domain,
        reader: Reader,
        keyword: str,
        given: Total,
        shapes: Iterable[Shape],
        region: Term,
    ) -> "DistributedLoad":
        """Check a user's total, and spread it over a region."""
        mesh, dim, hierarchy = domain.mesh, domain.mesh.topology.dim, hierarchy_of(domain)
        value = _uniform(reader, keyword, given.value, shapes)
        load = cls(region, value, MeshConstant(mesh, 0.0), weight_of(domain))
        if given.moment is not None and domain.is_revolved:
            raise ValueError(f"{keyword}: a moment is not symmetric about the axis of revolution.")
        if given.moment is not None:
            shape = (3,) if dim == 3 else ()
            load = load._replace(
                moment=_uniform(reader, f"The moment of {keyword}", given.moment, [shape]),
                centroid=MeshConstant(mesh, np.zeros(dim)),
                per_inertia=MeshConstant(mesh, np.zeros(2 * shape)),
            )
        load.normalise(hierarchy)
        return load

    @property
    def density(self) -> Expr:
        """The load per volume or area."""
        even = self.value * self.per_size
        return even if self.moment is None else even + self._rotation(self.moment)

    def normalise(self, hierarchy: Hierarchy) -> None:
        """Set the Constants for the region's present shape."""
        size = self._integral(hierarchy, ufl.as_ufl(1.0))
        self.per_size.value = 1 / size if size else 0
        if size and self.centroid is not None and self.per_inertia is not None:
            self.centroid.value = self._integral(hierarchy, self._x) / size
            arm = self._x - self.centroid
            second = self._integral(hierarchy, ufl.outer(arm, arm))
            polar = np.trace(second)
            self.per_inertia.value = (
                1 / polar if len(arm) == 2 else np.linalg.inv(polar * np.eye(3) - second)
            )

    def fixed_work(self, hierarchy: Hierarchy, z: Expr) -> Loads:
        """Minus the load's work on the rigid part of z, which no change of shape alters."""
        empty = BoundaryField(hierarchy.labelled.mesh)

        def constant(integrand: Expr) -> Expr:
            return MeshConstant(empty.mesh, self._integral(hierarchy, integrand))

        work = ufl.inner(self.value, constant(z)) * self.per_size**2
        if self.moment is not None:
            arm = self._x - self.centroid
            turn = ufl.dot(ufl.perp(arm), z) if len(arm) == 2 else ufl.cross(arm, z)
            work += ufl.dot(self._rotation(self.moment), self._rotation(constant(turn)))
        weighted = self._weighted(-work)
        if isinstance(weighted, BoundaryField):
            return Loads(None, None, weighted)
        return Loads(weighted, None, empty)

    @property
    def _x(self) -> Expr:
        return ufl.SpatialCoordinate(self.per_size.ufl_domain())

    def _rotation(self, moment: Expr) -> Expr:
        """The linear field with this moment, and with no resultant."""
        arm, spin = self._x - self.centroid, self.per_inertia * moment
        return spin * ufl.perp(arm) if len(arm) == 2 else ufl.cross(spin, arm)

    def _weighted(self, integrand: Expr) -> Term:
        if isinstance(self.region, BoundaryField):
            return self.region.map(lambda _: self.weight * integrand)
        return self.region * self.weight * integrand

    def _integral(self, hierarchy: Hierarchy, integrand: Expr) -> np.ndarray:
        order = hierarchy.labelled.mesh.geometry.cmaps[0].degree
        is_curved_face = order > 1 and isinstance(self.region, BoundaryField)
        degree = GEOMETRY_DEGREE if is_curved_face else max(3 * order - 3, 6)
        return piece_integrals(hierarchy, self._weighted(integrand), degree).sum(axis=0)


def _uniform(reader: Reader, keyword: str, datum: Datum, shapes: Iterable[Shape]) -> Expr:
    value = reader.expression(keyword, datum, list(shapes))
    if not is_uniform(value):
        raise ValueError(f"{keyword}: a total must be made of numbers or Constants, and not vary.")
    return value
