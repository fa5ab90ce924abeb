"""The reduced test spaces beside the paper's, on coarse meshes of three parts."""

import parts
import ufl
from ufl.core.expr import Expr

import qols_fenicsx as qols

CASES = [("mild", 1), ("mild", 2), ("mild-weak", 2), ("second-order", 1), ("second-order", 2)]


def exact(x: Expr) -> Expr:
    return ufl.sin(1.3 * x[0]) * ufl.exp(x[1] / 2) * ufl.cos(x[2])


for name, size in ("finned", 0.7), ("housing", 0.6), ("manifold", 0.6):
    domain = parts.part(name, size)
    u, n = exact(ufl.SpatialCoordinate(domain.mesh)), ufl.FacetNormal(domain.mesh)
    mixed = {"dirichlet": {parts.base: u}, "neumann": ufl.dot(ufl.grad(u), n)}
    for kind, conditions in ("mixed", mixed), ("dirichlet", {"dirichlet": u}):
        problem = qols.EllipticProblem(domain, source=-ufl.div(ufl.grad(u)), **conditions)
        for formulation, degree in CASES:
            ours, paper = (
                qols.solve(problem, degree=degree, formulation=formulation, test_spaces=spaces)
                for spaces in ("reduced", "paper")
            )
            errors = [qols.examples.exact.error(solution, exact) for solution in (ours, paper)]
            print(
                f"{name}, {kind}, {formulation}, degree {degree}: "
                f"error ratio {errors[0] / errors[1]:.3f}, "
                f"effectivity {ours.estimator / errors[0]:.2f} "
                f"for {paper.estimator / errors[1]:.2f}",
                flush=True,
            )
