"""Flows and solids: exact reproduction, conservation of mass, and published values."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, integral, norm, rate, side, warped

import qols_fenicsx as qols
from qols_fenicsx.examples.domains import squares
from qols_fenicsx.la import cholesky

parallel = pytest.mark.parallel


def turned(dim):
    """The warped box in an oblique position, with the rotation and a predicate for its faces."""
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
    mesh = warped(dim, 4 - dim).mesh
    mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ rotation.T

    def face(axis, value):
        return lambda x: np.isclose(rotation[:, axis] @ x[:dim], value)

    return qols.Domain(mesh).refined(), rotation, face


def mirrored(domain, rotation):
    """A quadratic field and a linear pressure that are symmetric about the face s = 0."""
    turn = ufl.as_matrix(rotation)
    s, t, *rest = turn.T * ufl.SpatialCoordinate(domain.mesh)
    others = [s * s - t * r + 2 for r in rest]
    return turn * ufl.as_vector(
        [s * (1 + 2 * t), s * s + 3 * t * t + sum(rest) - 1, *others]
    ), 2 - t


@parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_stokes_reproduces_polynomials_under_all_conditions(dim):
    domain, rotation, face = turned(dim)
    u, p = mirrored(domain, rotation)
    n, nu = ufl.FacetNormal(domain.mesh), 2 + ufl.SpatialCoordinate(domain.mesh)[0]
    stress = 2 * nu * ufl.sym(ufl.grad(u)) - p * ufl.Identity(dim)
    problem = qols.StokesProblem(
        domain,
        viscosity=nu,
        force=ufl.grad(nu * ufl.div(u)) - ufl.div(stress),
        divergence=ufl.div(u),
        symmetry=[face(0, 0)],
        traction={face(1, 1): stress * n},
        velocity=u,
    )
    solution = qols.solve(problem)
    assert solution.history[0].solver == "minres"
    assert norm(solution.u - u) + norm(solution.pressure - p) < 1e-9
    assert norm(solution.vorticity - ufl.curl(u)) < 1e-9


@parallel
@pytest.mark.parametrize(("dim", "half"), [(2, False), (2, True), (3, True)])
def test_poiseuille_flow_passes_through_an_outflow(dim, half):
    domain, rotation, face = turned(dim)
    along, across, *_ = ufl.as_matrix(rotation).T * ufl.SpatialCoordinate(domain.mesh)
    u = ufl.as_vector(rotation[:, 0]) * (1 - across**2)
    planes = [face(1, 0), *([face(2, 0), face(2, 1)] if dim == 3 else [])] if half else None
    ends = {face(0, 0): 7.0, face(0, 1): 1.0}
    problem = qols.StokesProblem(domain, viscosity=3.0, outflow=ends, symmetry=planes, velocity=u)
    solution = qols.solve(problem)
    assert norm(solution.u - u) + norm(solution.pressure - (7 - 6 * along)) < 1e-9


def layered(dim=2):
    mesh = box(dim, 2)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    upper = dmesh.compute_midpoints(mesh, dim, cells)[:, 1] > 0.5
    return qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, dim, cells, upper.astype(np.int32)))


def test_two_fluids_share_their_shear_stress():
    def u(x):
        return ufl.conditional(x[1] < 0.5, x[1] * 1e3, 500 + (x[1] - 0.5)), 0.0

    problem = qols.StokesProblem(
        layered(), viscosity={0: 1e-3, 1: 1.0}, traction={side(1, 1): (1.0, 0.0)}, velocity=u
    )
    assert qols.solve(problem).evaluate([[0.5, 1.0]])[0] == pytest.approx([500.5, 0], abs=1e-7)


def constricted():
    """A channel of width one that a step narrows to a half."""
    corners = [c for c in product(range(-4, 4), range(2)) if c not in ((-1, 0), (0, 0))]
    inflow = {side(0, -2): lambda x: (6 * x[1] * (1 - x[1]), 0.0)}
    domain = squares(WORLD, corners, side=0.5)
    walls = {lambda x: (np.abs(x[0]) < 1.9) | (x[1] % 1 == 0): (0.0, 0.0)}
    return qols.StokesProblem(domain, velocity=inflow | walls, outflow=0.0)


@pytest.mark.parametrize("spaces", ["minimal", "reduced"])
def test_mass_is_conserved_on_a_first_mesh_and_the_estimator_is_sharp(spaces):
    problem = constricted()
    solution, rich = qols.solve(problem, test_spaces=spaces), qols.solve(problem, degree=5)
    y = 0.5 + (np.arange(400) + 0.5) / 800
    flow = solution.evaluate(np.column_stack([0 * y + 0.25, y]))[:, 0].mean() / 2
    assert flow == pytest.approx(1, abs=5e-3)
    assert 0.5 < solution.estimator / norm(ufl.grad(solution.u - rich.u)) < 2


@pytest.mark.parametrize(("length", "viscosity"), [(4, 1.0), (1000, 1e-6)])
@pytest.mark.parametrize("spaces", ["minimal", "reduced"])
def test_iterations_do_not_grow_with_a_channel(length, viscosity, spaces):
    mesh = dmesh.create_rectangle(WORLD, [(0, 0), (length, 1)], (length, 2))
    profile = {
        side(0, 0): lambda x: (ufl.sin(np.pi * x[1]) ** 2, 0.0),
        lambda x: x[1] % 1 == 0: (0.0, 0.0),
    }
    solution = qols.solve(
        qols.StokesProblem(qols.Domain(mesh), viscosity=viscosity, velocity=profile, outflow=0.0),
        test_spaces=spaces,
    )
    assert solution.history[0].solver == "minres"
    assert solution.iterations < 60
    assert solution.evaluate([[length - 1, 0.5]])[0, 0] == pytest.approx(0.75, rel=5e-3)


@parallel
@pytest.mark.parametrize("spaces", ["minimal", "reduced"])
@pytest.mark.parametrize("problem", ["stokes", "elasticity"])
def test_multigrid_gives_the_same_solution(problem, spaces, monkeypatch):
    domain, fixed = warped(3).refined(2), {side(0, 0): (0.0, 0.0, 0.0)}
    if problem == "stokes":
        made = qols.StokesProblem(domain, force=(0, 0, 1.0), velocity=fixed, outflow=0.0)
    else:
        made = qols.ElasticityProblem(
            domain, young=1, poisson=0.49, force=(0, 0, 1), displacement=fixed
        )
    factorised = qols.solve(made, degree=2, test_spaces=spaces)
    monkeypatch.setattr(cholesky, "limit", lambda *_: 20)
    cycled = qols.solve(made, degree=2, test_spaces=spaces, petsc_options={"ksp_max_it": 400})
    assert cycled.iterations > factorised.iterations
    assert cycled.estimator == pytest.approx(factorised.estimator, rel=1e-6)


@parallel
@pytest.mark.parametrize(
    ("dim", "poisson", "plane"), [(2, 0.3, "stress"), (2, -0.4, "strain"), (3, 0.4999, "strain")]
)
def test_elasticity_reproduces_polynomials_under_all_conditions(dim, poisson, plane):
    domain, rotation, face = turned(dim)
    u, _ = mirrored(domain, rotation)
    mu, n = 7 / (2 + 2 * poisson), ufl.FacetNormal(domain.mesh)
    lam = 2 * mu * poisson / (1 - poisson if plane == "stress" else 1 - 2 * poisson)
    mu, lam = (fem.Constant(domain.mesh, value) for value in (mu, lam))
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(dim)
    problem = qols.ElasticityProblem(
        domain,
        young=7,
        poisson=poisson,
        plane=plane,
        force=-ufl.div(stress),
        symmetry=[face(0, 0)],
        displacement={face(1, 0): u},
        traction=stress * n,
    )
    for spaces in ("minimal", "reduced"):
        solution = qols.solve(problem, degree=2, test_spaces=spaces)
        assert solution.history[0].solver != "direct"
        assert norm(solution.u - u) < 1e-8
        assert norm(solution.stress - stress) < 1e-9 * norm(stress)


@parallel
@pytest.mark.parametrize("solver", ["minres", "direct"])
@pytest.mark.parametrize(
    ("dim", "plane", "von_mises"),
    [(2, "stress", 3), (2, "strain", 3 * 0.75**0.5), (3, "strain", 3)],
)
def test_a_free_body_under_balanced_loads(dim, plane, von_mises, solver):
    pull = {side(0, 0): -3.0, side(0, 1): -3.0}
    problem = qols.ElasticityProblem(
        warped(dim),
        young=6,
        poisson=0.5,
        plane=plane,
        pressure=pull,
        symmetry=[side(1, 0)] if dim == 2 else None,
    )
    solution = qols.solve(problem, solver=solver)
    assert norm(solution.von_mises - von_mises) < 1e-8
    stretch = 0.5 * (0.75 if (dim, plane) == (2, "strain") else 1)
    assert (
        norm(solution.u[0] - stretch * (ufl.SpatialCoordinate(solution.domain.mesh)[0] - 0.5))
        < 1e-8
    )


def test_two_materials_in_series():
    problem = qols.ElasticityProblem(
        layered(),
        young={0: 1.0, 1: 1e6},
        poisson=0.0,
        pressure={side(1, 1): 2.0},
        displacement={side(1, 0): (0, 0)},
    )
    assert qols.solve(problem).evaluate([[0.3, 1]])[0] == pytest.approx([0, -1.000001], abs=1e-8)


def test_a_sealed_incompressible_body_has_a_pressure_of_mean_zero():
    problem = qols.ElasticityProblem(
        warped(2), young=1, poisson=0.5, force=(0, -2), displacement=(0, 0)
    )
    solution = qols.solve(problem)
    assert norm(solution.pressure - (1 - 2 * ufl.SpatialCoordinate(solution.domain.mesh)[1])) < 1e-9


def cook(young, poisson, plane, load):
    mesh = box(2, 4)
    s, t = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])
    return qols.ElasticityProblem(
        qols.Domain(mesh),
        young=young,
        poisson=poisson,
        plane=plane,
        displacement={side(0, 0): (0.0, 0.0)},
        traction={side(0, 48): (0.0, load / 16)},
    )


@pytest.mark.parametrize(
    ("data", "value"), [((1, 1 / 3, "stress", 1), 23.9677), ((250, 0.4999, "strain", 100), 7.4048)]
)
def test_cooks_membranes(data, value):
    solution = qols.adapt(cook(*data), degree=3, max_dofs=12_000)
    assert solution.evaluate([[48, 52]])[0, 1] == pytest.approx(value, rel=1e-4)
    assert qols.solve(solution.problem, degree=3, test_spaces="reduced").iterations <= 100


@pytest.mark.parametrize(("spaces", "most"), [("minimal", 2), ("reduced", 1.5)])
def test_an_incompressible_solid_converges_as_fast(spaces, most):
    solutions = [
        qols.adapt(cook(1, nu, "strain", 1), degree=2, test_spaces=spaces, max_dofs=8000)
        for nu in (0.3, 0.5)
    ]
    assert [rate(s.history, least=1500) for s in solutions] == pytest.approx([1, 1], abs=0.15)
    assert solutions[1].estimator < most * solutions[0].estimator


def test_a_slender_beam_is_estimated_rightly():
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (100, 1)], (100, 1)))
    problem = qols.ElasticityProblem(
        domain, young=1e8, poisson=0.3, force=(0, -1), displacement={side(0, 0): (0, 0)}
    )
    solution, rich = (qols.solve(problem, degree=degree) for degree in (2, 4))
    error = np.sqrt(integral(problem.strain_energy(solution.u - rich.u) * ufl.dx))
    assert 0.5 < solution.estimator / error < 2
    assert solution.evaluate([[100, 0.5]])[0, 1] == pytest.approx(-1.5 * 0.91, rel=3e-3)


@parallel
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"young": 0}, "young must be positive"),
        ({"poisson": 0.6}, "poisson must be"),
        ({"plane": "flat"}, "plane must be"),
        ({"pressure": (1, 0)}, "pressure must be a scalar"),
        ({"displacement": 0.0}, r"displacement must be of shape \(2,\)"),
        ({"force": (0, -1), "symmetry": [side(0, 0)]}, r"a translation along \(0, -1\)"),
        ({"force": lambda x: (0.5 - x[1], x[0] - 0.5)}, r"a rotation about \(0.5, 0.5\)"),
        ({"poisson": 0.5, "displacement": lambda x: x}, "displacement changes the volume by 2"),
    ],
)
def test_bad_solids(data, message):
    with pytest.raises(ValueError, match=message):
        qols.ElasticityProblem(warped(2), **({"young": 1, "poisson": 0.3} | data))


def test_a_bent_plane_of_symmetry_is_refused():
    mesh = box(2, 4)
    mesh.geometry.x[:, 1] += 0.1 * mesh.geometry.x[:, 0] ** 2
    with pytest.raises(ValueError, match=r"symmetry.*curved"):
        qols.StokesProblem(qols.Domain(mesh), symmetry=[lambda x: x[1] < 0.11], velocity=(0, 0))
