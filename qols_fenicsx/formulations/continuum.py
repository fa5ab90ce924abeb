"""What flows and solids share: a vector u and a pressure p, with the stress 2μ ε(u) - p I."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ufl import FacetNormal, Form, diag, dot, dx, elem_mult, grad, inner, outer
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, L2Norm, StrainNorm, SumNorm

# Test functions pay this over the cell size for crossing a plane of symmetry.
_CROSSING = 20.0
# A mass term of this share makes a seminorm a norm, and changes nothing that matters.
_TINY = 1e-6


@dataclass(frozen=True, eq=False)
class Body:
    """A fluid or a solid with its loads.

    Attributes:
        domain: The domain.
        force: The force per volume.
        held: The value of u where it is given.
        symmetry: A field on the planes of symmetry.
        rollers: Where some components of u are given: a row of ones for those, and their values.
        springs: The stiffness k of an elastic support.
        exposed: A field on the boundary where no component of u is given.
        sealed: For each owned cell, whether only its mean fixes the pressure there; or False.
        motions: The rigid motions that nothing prevents.
    """

    domain: Domain
    force: Expr
    held: BoundaryField
    symmetry: BoundaryField
    rollers: BoundaryField
    springs: BoundaryField
    exposed: BoundaryField
    sealed: np.ndarray | bool
    motions: Sequence[Expr] = ()

    def work(self, stress: Expr, traction: BoundaryField, v: Expr) -> Form:
        """The work of a stress on v, less that of the force and of a traction."""
        outside = traction.map(lambda t: dot(t, v)).integral()
        return (inner(stress, grad(v)) - dot(self.force, v)) * dx - outside


class Emphasis(NamedTuple):
    """How much the squares of the constraints count, beside that of the balance of forces."""

    volume: float
    passages: float
    boundary: float


@dataclass(frozen=True, eq=False)
class Balance:
    """The equations of a body, as functions of the unknowns (u, p).

    Attributes:
        modulus: The weight of the squared derivative of u in the energy.
        is_symmetric: Whether that derivative is the strain. Otherwise it is the gradient.
        unit: A stress, by which the forms and p are divided. Its modulus is divided already.
        stress: The stress.
        traction: The traction on the exposed boundary.
        volume: The residual of the volume's change, a div u + b p - g.
        a: That factor of div u.
        b: That factor of p.
    """

    modulus: Expr
    is_symmetric: bool
    unit: Expr | float
    stress: Callable[[Expr, Expr], Expr]
    traction: Callable[[Expr], BoundaryField]
    volume: Callable[[Expr, Expr], Expr]
    a: Expr | float = 1.0
    b: Expr | float = 0.0


def mixed(
    body: Body, law: Balance, degree: int, length: float, boundary: str, emphasis: Emphasis
) -> LeastSquares:
    """Find (u, p) in H¹ × L2, with the forces in the dual of the energy."""
    domain, m = body.domain, law.modulus
    d, n = domain.mesh.topology.dim, FacetNormal(domain.mesh)
    width, area = (weights.constant(domain, x) for x in (weights.width(domain), length**2))
    sizes, moduli = weights.cell_sizes(domain), weights.cell_means(domain, m)

    energy = StrainNorm if law.is_symmetric else H1Norm
    guides = body.symmetry.map(lambda _: outer(n, n)) | body.rollers.map(lambda r: diag(r[0, :]))
    crossing = _CROSSING * m / weights.cellwise(domain, sizes)
    mass = _TINY * m * width**2 / area**2 if body.motions else None
    test_norm = energy(m, mass, boundary=guides.map(lambda Q: crossing * Q) | body.springs)
    walls = body.held.map(lambda _: m / width) | guides.map(lambda Q: m / width * Q) | body.springs
    # A pressure gradient drives the flow φ∇p, where φ is the torsion function.
    phi = weights.torsion(domain, H1Norm(m, m / area), body.held, sizes**2 / (12 * moduli))
    phi = weights.cellwise(domain, phi)
    storage = abs(law.b) + _TINY * phi / area
    outlets = body.exposed.map(lambda _: width / m / law.unit**2)
    smooth = H1Norm(phi / law.unit**2, storage / law.unit**2, boundary=outlets)

    ls = LeastSquares(domain, prefers_reduced=True, stiff=("mass", boundary, "symmetry", "rollers"))
    u = ls.unknown(
        "u", ("P", degree, (d,)), energy(m, mass, boundary=walls), nullspace=body.motions
    )
    p_norm = SumNorm(L2Norm(1 / (m * law.unit**2)), smooth)
    p = ls.unknown("pressure", ("DG", degree - 1), p_norm, mean_zero=body.sealed)
    stress, mismatch = law.stress(u, p), body.held.map(lambda h: u - h)
    crossed = body.symmetry.map(lambda _: dot(u, n))
    slipped = body.rollers.map(lambda r: elem_mult(r[0, :], u - r[1, :]))

    def momentum(v: Expr) -> Form:
        pressed = body.symmetry.map(lambda _: dot(n, stress * n) * n)
        pressed |= body.rollers.map(lambda r: elem_mult(r[0, :], stress * n))
        return body.work(stress, law.traction(u) | pressed, v / law.unit)

    def passages(q: Expr) -> Form:
        """In a narrow passage, L2 is too weak a norm for what is lost on the way."""
        leaks = (mismatch | slipped).map(lambda gap: dot(gap, n)) | crossed
        return law.volume(u, p) * q * dx - leaks.map(lambda leak: law.a * leak * q).integral()

    ls.dual_residual(
        "momentum",
        momentum,
        degree + d - 1,
        test_norm,
        shape=(d,),
        vanishes_on=body.held,
        core=degree,
    )
    ls.l2_residual(law.volume(u, p), emphasis.volume * m, name="volume")
    flow_norm = H1Norm(phi / emphasis.passages, storage)
    ls.dual_residual("mass", passages, 1, flow_norm, vanishes_on=body.exposed)
    trace_norm = HdivNorm(1 / (emphasis.boundary * m), width**2 / (emphasis.boundary * m), length)
    ls.trace_residual(boundary, mismatch, degree + 1, trace_norm)
    ls.trace_residual("symmetry", crossed, degree + 1, trace_norm)
    ls.trace_residual("rollers", slipped, degree + 1, trace_norm)
    return ls
