"""The bounds with joints: never below the error, and near it, for any conductance."""

import gmsh
import numpy as np
import pytest
import ufl
from bounds.test_prager_synge import interpolant, true_error
from dolfinx import mesh as dmesh
from helpers import WORLD, box, integral, side
from mesh.parts import part
from problems.joints import LEFT, RIGHT, layers
from problems.test_contact import CUTS, wall

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.bounds.dirichlet_lift import dirichlet_lift
from qols_fenicsx.bounds.prager_synge import bound
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.forms.evaluation import evaluate
from qols_fenicsx.parallel import largest
from qols_fenicsx.quadrature.frames import Frames


def drawn(dim, seed):
    """A problem with a joint on x = 1/2, its solution and flux, and the measure of the joint.

    The flux is chosen first, and `source_flux` makes up the difference. For odd seeds the joint
    ends at y = 1/2. It always meets the Dirichlet facets, whose data jump there.
    """
    rng, is_partial = np.random.default_rng([dim, seed]), seed % 2
    size = 2 * rng.integers(1, 4 if dim == 2 else 2)
    mesh = box(dim, size, ghost_mode=dmesh.GhostMode.shared_facet)
    nodes = mesh.geometry.x[:, :dim]
    nodes += nodes * (1 - nodes) * (nodes - 0.5) * np.sin(nodes @ rng.uniform(-4, 4, (dim, dim)))
    domain = layers(mesh, on_joint=lambda x: x[1] < (0.501 if is_partial else 2))
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

    def constant(value):
        return Constant(mesh, np.asarray(value, dtype=float))

    def maybe(low, high):
        return constant(rng.integers(2) * 10 ** rng.uniform(low, high))

    def wave():
        return ufl.sin(ufl.dot(constant(rng.uniform(-3, 3, dim)), x) + 1)

    conductance = 10.0 ** [rng.uniform(-2, 2), rng.uniform(-8, 8)][seed // 2 % 2]
    h = constant(conductance) * (1 + maybe(-1, 1) * x[1])
    heat = constant(min(conductance, 1)) * (x[1] - 0.5) * wave()
    p = ufl.as_vector([heat + (x[0] - 0.5) * wave(), *(wave() for _ in range(dim - 1))])
    right = interpolant(mesh, ("DG", 0), lambda y: y[0] > 0.5)
    behind = interpolant(mesh, ("DG", 0), lambda y: (y[0] > 0.5) & (y[1] < 1 - is_partial / 2))
    u = wave() + behind * heat / h
    A, c, alpha = 1 + right * maybe(-1, 2), maybe(-2, 3), maybe(-3, 3)
    problem = qols.EllipticProblem(
        domain,
        diffusion=A,
        reaction=c,
        source=-ufl.div(p) + c * u,
        source_flux=p - A * ufl.grad(u),
        dirichlet={side(0, 0): u, side(1, 0): u},
        robin={side(1, 1): (alpha, ufl.dot(p, n) + alpha * u)},
        neumann=ufl.dot(p, n),
        contact={1: h},
    )
    return problem, u, p, h


@pytest.mark.parametrize(
    ("dim", "seed"),
    [
        pytest.param(dim, seed, marks=[pytest.mark.parallel] * (seed == 1))
        for dim, count in ((2, 6), (3, 2))
        for seed in range(count)
    ],
)
def test_any_function_and_any_goal_is_bounded_across_a_joint(dim, seed):
    problem, u, p, h = drawn(dim, seed)
    rng, mesh = np.random.default_rng(seed), problem.domain.mesh
    joint = ufl.dS(subdomain_data=problem.domain.facet_tags, subdomain_id=1)
    solution = qols.solve(problem, degree=1 + seed % 3)
    rippled = solution.u.copy()
    broken = interpolant(mesh, ("DG", 3), solution.u)
    for function in (rippled, broken):
        function.x.array[:] += 10 ** rng.uniform(-4, 0) * rng.normal(size=len(function.x.array))
        function.x.scatter_forward()
    for near in (solution.u, rippled, broken):
        gap = interpolant(mesh, ("DG", 3), near) - u
        error = np.sqrt(
            true_error(problem, near, u, 10) ** 2 + integral(h * ufl.jump(gap) ** 2 * joint)
        )
        certificate = bound(problem, near).certificate
        assert certificate.guaranteed, certificate
        assert error <= certificate.error <= (3 if near is solution.u else 10) * error

    right = interpolant(mesh, ("DG", 0), lambda y: y[0] > 0.5)
    share = 2 * (1 + seed % 2)
    for goal, value in (
        (goals.flux((1, 2)), integral(p[0]("+") * ufl.jump(right) ** 2 * ufl.dS)),
        (goals.boundary_mean(1, within=2), share * integral(ufl.avg(right * u) * joint)),
        (goals.mean(), integral(u * ufl.dx)),
    ):
        found = solution.measure(goal)
        assert found.guaranteed, found
        assert abs(found.value - value) <= found.error


@pytest.mark.parallel
@pytest.mark.parametrize("h", [1e-8, 3.0, 1e8])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_layered_wall_is_guaranteed(dim, h):
    problem, resistance = wall(dim, h)
    solution, heat = qols.solve(problem), 100 / resistance(np.ones(1))[0]
    certificate = solution.certify()
    assert certificate.guaranteed
    assert certificate.norm == pytest.approx(np.sqrt(100 * heat))
    assert certificate.relative < 1e-7
    flux = evaluate(certificate.flux, [[0.4] * dim])[0, 0]
    assert flux == pytest.approx(heat, rel=1e-6, abs=1e-11)
    behind = 300 + heat * (resistance(np.array(CUTS[:1]))[0] + 1 / h)
    for goal, value in ((goals.flux((2, 1)), -heat), (goals.boundary_mean(1, within=2), behind)):
        found = solution.measure(goal)
        assert found.guaranteed
        assert abs(found.value - value) <= found.error < 1e-11 * abs(value)


def shells(dim, size, order):
    """A quarter of a pipe, or an eighth of a ball, with the layers 1 < r < 1.5 < r < 2."""

    def build(occ):
        def ball(r):
            if dim == 3:
                return (3, occ.addSphere(0, 0, 0, r, angle1=0, angle3=np.pi / 2))
            square = (2, occ.addRectangle(0, 0, 0, 2, 2))
            return occ.intersect([(2, occ.addDisk(0, 0, 0, r, r))], [square])[0][0]

        inner, outer = (occ.cut([ball(r + 0.5)], [ball(r)])[0] for r in (1, 1.5))
        occ.fragment(inner, outer)

    return part(build, dim, size, order)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "h"), [(2, 1e-8), (2, 2.0), (2, 1e8), (3, 2.0)])
def test_a_layered_shell_is_guaranteed(dim, h):
    domain = shells(dim, 0.35 if dim == 2 else 0.8, 4)
    on = np.ones(dim) / np.sqrt(dim)
    inner, outer = (domain.solid_at(r * on) for r in (1.25, 1.75))
    problem = qols.EllipticProblem(
        domain,
        diffusion={inner: 3.0, outer: 0.5},
        dirichlet={domain.face_at(on): 400.0},
        robin={domain.face_at(2 * on): (4.0, 4.0 * 300)},
        contact={(inner, outer): h},
    )
    radii = np.array([1, 1.5, 2])
    areas, potentials = np.pi / 2 * radii ** (dim - 1), np.log(radii) if dim == 2 else -1 / radii
    through = np.diff(potentials) / (np.pi / 2) / [3.0, 0.5]
    heat = 100 / (through.sum() + 1 / (h * areas[1]) + 1 / (4 * areas[2]))
    solution = qols.solve(problem, degree=3)
    found = solution.measure(goals.flux((outer, inner)))
    assert found.guaranteed
    # The bound is for the mesh's shape, which misses the true one by this much.
    shape = 1e-7 if dim == 2 else 2e-5
    assert abs(found.value - heat) <= found.error + shape * heat
    assert found.error < (1e-6 if dim == 2 else 5e-4) * heat
    value = solution.measure(goals.point(1.5 * on, within=inner)).value
    assert value == pytest.approx(400 - heat * through[0], abs=0.02)


def test_a_joint_that_ends_inside_tends_to_the_insulated_and_to_the_bonded_answer():
    def heat(problem, key):
        goal = goals.flux(key)
        found = qols.adapt(problem, goal=goal, accuracy=1e-5, progress=False).measure(goal)
        assert found.guaranteed
        return found

    # With a slit, u is 1/2 on the rest of the middle, and the left half is a problem of its own.
    half = qols.Domain(dmesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [1, 2]))
    ends = {side(0, 0): 0.0, lambda x: (x[0] > 0.49) & (x[1] > 0.49): 0.5}
    slit = heat(qols.EllipticProblem(half, dirichlet=ends), side(0, 0))
    domain = layers(box(2, 2), on_joint=lambda x: x[1] < 0.501)
    for h, limit, error in ((1e-8, -slit.value, slit.error), (1e8, 1, 0)):
        problem = qols.EllipticProblem(domain, dirichlet={LEFT: 0.0, RIGHT: 1.0}, contact={1: h})
        found = heat(problem, (1, 2))
        assert abs(found.value - limit) <= found.error + error + 1e-8


@pytest.mark.parallel
def test_the_heat_between_bonded_materials_is_bounded():
    domain = layers(box(2, 8), CUTS)
    x = ufl.SpatialCoordinate(domain.mesh)
    u = ufl.exp(x[0]) * (2 + ufl.cos(np.pi * x[1]))
    data = {"source": -ufl.div(ufl.grad(u)), "neumann": {RIGHT: u}}
    for more in ({"dirichlet": {LEFT: u}}, {"neumann": {LEFT: -u, RIGHT: u}}):
        solution = qols.solve(qols.EllipticProblem(domain, **data | more), test_spaces="minimal")
        found = solution.measure(goals.flux((3, 2)))
        assert found.guaranteed
        assert abs(found.value + 2 * np.exp(CUTS[1])) <= found.error < 1e-4


def test_the_heat_at_a_junction_of_three_materials_is_an_estimate():
    mesh = box(2, 8)
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    materials = np.where(centres[:, 1] > 0.5, 3, 1 + (centres[:, 0] > 0.5)).astype(np.int32)
    domain = qols.Domain(mesh, None, dmesh.meshtags(mesh, 2, np.arange(len(centres)), materials))
    problem = qols.EllipticProblem(domain, dirichlet=lambda x: ufl.exp(x[0]) * ufl.cos(x[1]))
    found = qols.solve(problem, test_spaces="minimal").measure(goals.flux((1, 2)))
    assert not found.guaranteed
    assert "bonded through a third" in found.reason
    assert abs(found.value - np.exp(0.5) * np.sin(0.5)) <= found.error < 1e-3


def test_the_shape_error_sees_a_curved_joint(tmp_path):
    """A ball in a box: the heat that crosses a poor joint goes with its area, and little else."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.cut(
            [(3, occ.addBox(-2, -2, -2, 4, 4, 4))],
            [(3, occ.addSphere(0, 0, 0, 1))],
            removeTool=False,
        )
        occ.synchronize()
        gmsh.write(str(tmp_path / "ball.brep"))
    finally:
        gmsh.finalize()
    domain = qols.read_mesh(tmp_path / "ball.brep", order=2)
    ball, block = domain.solid_at((0, 0, 0)), domain.solid_at((1.9, 1.9, 1.9))
    problem = qols.EllipticProblem(
        domain,
        source={ball: qols.total(1.0), block: 0.0},
        dirichlet=0.0,
        contact={(ball, block): 1e-8},
    )
    goal, exact = goals.boundary_mean((ball, block), within=ball), 1e8 / (4 * np.pi)
    first = qols.solve(problem).measure(goal)
    assert first.error < 0.01 * first.shape_error
    assert 1 < first.shape_error / abs(first.value - exact) < 2
    last = qols.adapt(problem, goal=goal, accuracy=1e-3, progress=False).measure(goal)
    assert abs(last.value - exact) <= last.error + last.shape_error + 1 < 1e-3 * exact
    assert last.shape_error < first.shape_error / 3


@pytest.mark.parallel
def test_what_the_lift_leaves_of_the_data_jumps_only_where_they_do():
    domain = layers(box(3, 2))
    wave = ufl.sin(9 * ufl.SpatialCoordinate(domain.mesh)[2])
    for end, has_step in ((1.01, False), (0.51, True)):
        held = {lambda x, end=end: (x[1] == 0) & (x[0] < end): wave}
        problem = qols.EllipticProblem(domain, dirichlet=held, contact={1: 1e8})
        frames = Frames(labelled_of(domain), problem.contact)
        lift = dirichlet_lift(frames, np.zeros((len(frames), 4)), problem.dirichlet)
        step, height = (largest(WORLD, sizes) for sizes in (lift.step, lift.height))
        assert height / 10 < step <= height if has_step else step < 1e-12 * height
