"""The weighted norms that make the elliptic formulations independent of units and materials.

With A = I, ℓ = 1, no lower-order terms and a domain that is not slender, every weight is one.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.sampling import cell_means
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.least_squares.poincare import at_least_torsion
from qols_fenicsx.parallel import largest
from qols_fenicsx.solvers.norms import H1Norm, HdivNorm, scalar_weights

if TYPE_CHECKING:
    from qols_fenicsx.formulations.elliptic import EllipticProblem

# The weight ℓ²/a stands until it falls this far short of what Poincaré's inequality needs.
_SLACK = 4.0


@dataclass(frozen=True)
class Norms:
    """The norms of an elliptic problem.

    Attributes:
        energy: For H¹ test functions, which vanish on the Dirichlet boundary.
        potential: For u, which does not.
        flux: For H(div), as the dual of `potential`.
        floating: For each owned cell, whether only its mean fixes u there; or False.
        layer: The energy per area of the boundary layer that a unit mismatch in u causes, with
            advection or reaction. A mesh that does not resolve the layer cannot see that.
    """

    energy: H1Norm
    potential: H1Norm
    flux: HdivNorm
    floating: np.ndarray | bool
    layer: Expr | None


def elliptic_norms(problem: "EllipticProblem", length: float) -> Norms:
    """The norms for a problem's data and a length scale."""
    domain, A = problem.domain, problem.diffusion
    labelled = domain._labelled
    a = scalar_weights(labelled, A)
    c = np.zeros(len(a))
    if problem.reaction is not None:
        c = np.abs(cell_means(labelled, problem.reaction))
    robin = problem.robin.map(lambda pair: abs(pair[0]))

    floating_pieces = problem._floating_pieces()
    floating = floating_pieces[domain._pieces]
    anchor = c + floating * -largest(labelled.comm, -a) / length**2
    anchored = problem.reaction is not None or floating_pieces.any()
    energy = H1Norm(A, labelled.cellwise(anchor) if anchored else None, boundary=robin)

    # `compliance` is how much u a unit source raises, and so what a divergence residual weighs.
    slack = _SLACK * (domain._length_scale / length) ** 2
    nominal = 1 / (a / length**2 + c)
    compliance = at_least_torsion(labelled, energy, problem.dirichlet, slack * nominal) / slack
    layers = []
    if problem.advection is not None:
        layers.append(abs(ufl.dot(problem.advection, ufl.FacetNormal(domain.mesh))))
    if problem.reaction is not None:
        layers.append(labelled.cellwise(np.sqrt(a * c)))
    layer = sum(layers) if layers else None
    boundary = robin if layer is None else robin | problem.dirichlet.map(lambda _: layer)
    return Norms(
        energy,
        H1Norm(A, labelled.cellwise(1 / compliance), boundary=boundary),
        HdivNorm(_inverse(A), labelled.cellwise(compliance), length),
        floating if floating_pieces.any() else False,
        layer,
    )


def add_dirichlet(ls: LeastSquares, mismatch: BoundaryField, q: int, norms: Norms) -> None:
    """Add u - h on the Dirichlet boundary, tested against the paper's RT_{q+1} (§4.3)."""
    ls.trace_residual("dirichlet", mismatch, q + 2, norms.flux)
    if norms.layer is not None:
        ls.l2_residual(mismatch, norms.layer)


def _inverse(weight: Expr) -> Expr:
    return ufl.inv(weight) if weight.ufl_shape else 1 / weight
