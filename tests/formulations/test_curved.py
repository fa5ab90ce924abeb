"""Every formulation on the shells between the radii 1 and 2, with u = 1 inside and 0 outside."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import norm, rate
from mesh.parts import shell

import qols_fenicsx as qols


def potential(x, log=ufl.ln):
    r = sum(coordinate**2 for coordinate in x) ** 0.5
    return 1 - log(r) / np.log(2) if len(x) == 2 else 2 / r - 1


def solved(domain, formulation, degree):
    # The flux on the outer side is given, so that normals and both test meshes take part.
    outflow = -1 / (2 * np.log(2)) if domain.mesh.topology.dim == 2 else -0.5
    problem = qols.EllipticProblem(domain, dirichlet={"inner": 1.0}, neumann={"outer": outflow})
    solution = qols.solve(problem, degree=degree, formulation=formulation, rtol=1e-8)
    assert solution.history[-1].solver != "direct"
    return solution


def error(solution):
    """The error in the gradient, for which the ultra-weak formulation has only its flux."""
    is_continuous = solution.u.ufl_element().sobolev_space == ufl.H1
    exact = potential(ufl.SpatialCoordinate(solution.domain.mesh))
    return norm((ufl.grad(solution.u) if is_continuous else solution.flux) - ufl.grad(exact))


def interpolation_error(mesh, degree):
    nodal = fem.Function(fem.functionspace(mesh, ("P", degree)))
    nodal.interpolate(lambda x: potential(x[: mesh.topology.dim], np.log))
    return norm(ufl.grad(nodal - potential(ufl.SpatialCoordinate(mesh))))


@pytest.mark.parametrize(
    "formulation",
    [pytest.param("mild", marks=pytest.mark.parallel), "mild-weak", "second-order", "ultra-weak"],
)
def test_an_annulus_converges_at_the_optimal_rate(formulation):
    curved, straight = (shell(2, 0.52, 5, curved=curved) for curved in (True, False))
    degree = 1 if formulation == "ultra-weak" else 2
    coarse, fine = (solved(curved.refined(rounds), formulation, degree) for rounds in (1, 3))
    twin = solved(straight.refined(3), formulation, degree)
    levels = coarse.history + fine.history
    assert rate(levels, [error(coarse), error(fine)]) == pytest.approx(1, abs=0.15)
    assert rate(levels) == pytest.approx(1, abs=0.15)
    assert error(fine) < 1.1 * interpolation_error(fine.domain.mesh, 2)
    assert fine.iterations <= 1.5 * twin.iterations
    # The true boundary lies partly outside the cells.
    assert fine.evaluate(np.outer([1, 2], [0.6, 0.8])) == pytest.approx([1, 0], abs=2e-3)


@pytest.mark.parametrize("formulation", ["mild", "second-order"])
def test_a_spherical_shell_is_solved_as_well_as_its_space_allows(formulation):
    solution, twin = (solved(shell(3, 0.72, 4, curved=c), formulation, 1) for c in (True, False))
    assert error(solution) < 1.3 * interpolation_error(solution.domain.mesh, 1)
    assert solution.iterations <= 1.5 * twin.iterations
