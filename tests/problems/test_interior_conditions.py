"""Conditions on tagged interior facets, against solutions that have a kink there."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, rate, side
from mesh.parts import part

import qols_fenicsx as qols
from qols_fenicsx.examples import exact


def halves(dim):
    """The unit box, unstructured, with the tag 1 on the plane x = 1/2."""

    def build(occ):
        add = occ.addRectangle if dim == 2 else occ.addBox
        left, right = ([(dim, add(x, 0, 0, 0.5, *[1] * (dim - 1)))] for x in (0, 0.5))
        occ.fragment(left, right)

    mesh = part(build, dim, 0.3 if dim == 2 else 0.8).mesh
    plane = dmesh.locate_entities(mesh, dim - 1, side(0, 0.5))
    return qols.Domain(mesh, dmesh.meshtags(mesh, dim - 1, plane, 1))


def kinked(x):
    return x[0] * x[1] + 2 + abs(x[0] - 0.5) * (1 + x[1])


def kinked_gradient(x):
    gradient = np.zeros_like(x)
    gradient[0], gradient[1] = x[1] + np.sign(x[0] - 0.5) * (1 + x[1]), x[0] + abs(x[0] - 0.5)
    return gradient


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize(
    ("dim", "formulation"),
    [
        pytest.param(2, None, marks=pytest.mark.parallel),
        pytest.param(3, None, marks=pytest.mark.parallel),
        (2, "second-order"),
    ],
)
def test_a_piecewise_polynomial_is_reproduced(dim, formulation, kind):
    domain = halves(dim).refined(3 - dim)
    x = ufl.SpatialCoordinate(domain.mesh)
    # The function is harmonic on both sides. Their outward fluxes add up to this.
    u, outflow = kinked(x), -2 * 3 * (1 + x[1])
    conditions = {
        "dirichlet": {"dirichlet": {1: u, lambda x: x[0] > -1: u}},
        "neumann": {"dirichlet": u, "neumann": {1: outflow}},
        "robin": {"dirichlet": u, "robin": {1: (5.0, outflow + 5 * u)}},
    }
    problem = qols.EllipticProblem(domain, diffusion=3.0, **conditions[kind])
    solution = qols.solve(problem, degree=2, formulation=formulation, rtol=1e-11)
    points = np.random.default_rng(0).random((50, dim))
    assert solution.evaluate(points) == pytest.approx(kinked(points.T), abs=1e-7)
    if "flux" in solution.fields:
        flux = solution.evaluate(points, "flux")
        assert flux == pytest.approx(3 * kinked_gradient(points.T).T, abs=1e-6)
    assert solution.estimator < 1e-6
    assert solution.history[-1].solver != "direct"


def test_a_plate_that_ends_inside_reaches_the_optimal_rate():
    mesh = box(2, 4, WORLD)
    mesh.geometry.x[:, :2] = 2 * mesh.geometry.x[:, :2] - 1
    plate = dmesh.locate_entities(mesh, 1, lambda x: (x[1] == 0) & (x[0] >= 0))
    domain = qols.Domain(mesh, dmesh.meshtags(mesh, 1, plate, 1))
    problem = qols.EllipticProblem(domain, dirichlet={1: 0.0, lambda x: x[0] > -2: exact.slit})
    errors = []
    solution = qols.adapt(
        problem,
        degree=2,
        max_dofs=12_000,
        progress=False,
        callback=lambda s: errors.append(exact.error(s, exact.slit, graded=True)),
    )
    # Uniform refinement would give 1/4.
    assert rate(solution.history, errors, least=1500) > 0.9
    assert rate(solution.history, least=1500) > 0.9
    assert errors[-1] < 60 / solution.dofs
    assert 0.5 < solution.estimator / errors[-1] < 3
