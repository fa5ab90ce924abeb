"""A plane domain as the section of a body, whose strains and stresses are 3 by 3 tensors.

The third direction lies across the plane. In a body of revolution, it is that of the hoop.
"""

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, labelled_of, weight_of
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.parallel import anywhere

# As a share of the domain's length: a point so near to the axis lies on it.
_ON_THE_AXIS = 1e-9


class Section:
    """The way between the vectors of a domain and the tensors of its body.

    Attributes:
        weight: The factor of all integrals.
        size: The rows of a solution's tensors, which leave out the third direction of a prism.
    """

    def __init__(self, domain: Domain):
        self._dim, self._is_revolved = domain.mesh.topology.dim, domain.is_revolved
        self.weight, self.size = weight_of(domain), 3 if self._is_revolved else self._dim
        if self._is_revolved:
            r = ufl.SpatialCoordinate(domain.mesh)[0]
            least = Constant(domain.mesh, np.float64(_ON_THE_AXIS * domain.length_scale))
            self._per_radius = ufl.conditional(r > least, 1 / r, 0.0)
            self._on_axis = ufl.conditional(r > least, 0.0, 1.0)

    def gradient(self, u: Expr, gradient: Expr) -> Expr:
        """The gradient in the body. On the axis, the hoop's u/r becomes ∂u/∂r."""
        if self._dim == 3:
            return gradient
        hoop = self._per_radius * u[0] + self._on_axis * gradient[0, 0] if self._is_revolved else 0
        rows = [[gradient[i, 0], gradient[i, 1], 0] for i in range(2)]
        return ufl.as_matrix([*rows, [0, 0, hoop]])

    def law(self, stress: Expr) -> tuple[Expr, Expr]:
        """The flux and the source that do the work of a stress."""
        hoop = self._per_radius * stress[2, 2] if self._is_revolved else 0
        return leading(stress, self._dim), ufl.as_vector([hoop, 0, 0][: self._dim])

    def loads(
        self,
        force: Expr | None,
        traction: BoundaryField,
        stress: Expr | None = None,
        divergence: Expr | None = None,
    ) -> Loads:
        """The loads of the whole body, which has this stress when it is held at rest."""
        flux, hoop = (None, None) if stress is None else self.law(stress)
        if hoop is not None and self._is_revolved:
            force = -hoop if force is None else force - hoop
        force, flux, divergence = (
            None if load is None else self.weight * load for load in (force, flux, divergence)
        )
        return Loads(force, flux, traction.map(lambda t: self.weight * t), divergence)

    def work(self, stress: Expr, force: Expr, traction: BoundaryField, v: Expr) -> ufl.Form:
        """The work of a stress on v, less that of a force and of a traction."""
        inside = ufl.inner(stress, self.gradient(v, ufl.grad(v))) - ufl.dot(force, v)
        outside = traction.map(lambda t: self.weight * ufl.dot(t, v))
        return self.weight * inside * ufl.dx - outside.integral()


def leading(tensor: Expr, size: int) -> Expr:
    """So many rows and columns of a 3 by 3 tensor."""
    if size == 3:
        return tensor
    return ufl.as_matrix([[tensor[i, j] for j in range(size)] for i in range(size)])


def axis_of(domain: Domain) -> BoundaryField:
    """A field on the facets that lie on the axis of revolution, if there are any."""
    labelled = labelled_of(domain)
    if not domain.is_revolved:
        return BoundaryField(domain.mesh)
    radii = labelled.side_points(labelled.boundary)[..., 0].max(axis=1)
    sides = labelled.boundary[radii <= _ON_THE_AXIS * domain.length_scale]
    is_there = anywhere(labelled.comm, len(sides) > 0)
    return BoundaryField(domain.mesh, (Part(sides, ufl.zero()),) * is_there)


def check_off_the_axis(axis: BoundaryField, **conditions: BoundaryField) -> None:
    """Raise if one of these supports or loads lies on the axis alone, where it could not act."""
    for keyword, condition in conditions.items() if axis else ():
        if len(condition.without(axis).parts) < len(condition.parts):
            raise ValueError(
                f"{keyword} is given on the axis alone, which lies inside the body and can bear no "
                "force. The axis needs no condition."
            )
