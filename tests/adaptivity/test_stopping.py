"""A run reaches what it claims, or says why it did not."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side
from mesh.parts import shell

import qols_fenicsx as qols
from qols_fenicsx import examples
from qols_fenicsx.examples import exact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_an_accuracy_is_truly_reached(capsys):
    solution = qols.adapt(examples.mixed_corner(), accuracy=1e-3)
    certificate = solution.certify()
    assert exact.energy_error(solution, exact.mixed_corner, 100) <= certificate.error
    assert certificate.error == solution.history[-1].bound
    assert certificate.relative <= 1e-3 < solution.history[-2].bound / certificate.norm
    assert f"error {str(certificate).split()[3].rstrip(',')}" in capsys.readouterr().out


def test_a_peak_between_the_quadrature_points_is_found():
    def u(x):
        return ufl.exp(-1e5 * ((x[0] - 0.51) ** 2 + (x[1] - 0.117) ** 2))

    problem = qols.EllipticProblem(
        qols.Domain(box(2, 4)), source=lambda x: -ufl.div(ufl.grad(u(x))), dirichlet=0.0
    )
    solution = qols.adapt(problem, tol=0.1, formulation="second-order")
    assert solution.history[0].estimator < 0.1
    assert solution.evaluate([[0.51, 0.117]])[0] == pytest.approx(1, abs=0.05)


def test_a_force_between_the_quadrature_points_is_found():
    def force(x):
        return 1e6 * ufl.exp(-1e5 * ((x[0] - 0.51) ** 2 + (x[1] - 0.117) ** 2)), 0.0

    problem = qols.StokesProblem(qols.Domain(box(2, 4)), force=force, velocity=(0.0, 0.0))
    solution = qols.adapt(problem, tol=1.0)
    assert solution.history[0].estimator < 1
    # A Stokeslet of strength 10π moves the fluid at about 2.5 log(distance to the wall / width).
    assert solution.evaluate([[0.51, 0.117]])[0, 0] == pytest.approx(10, rel=0.2)


def test_heat_is_carried_down_a_channel():
    """Graetz's problem, where the estimator is a fifth of the error. Galerkin gives 0.41307."""
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (10, 0.5)], (10, 1)))
    walls = {side(0, 0): 0.0, side(1, 0): lambda x: ufl.min_value(x[0], 1)}
    problem = qols.EllipticProblem(
        domain, advection=lambda x: (600 * x[1] * (1 - x[1]), 0.0), dirichlet=walls
    )
    solution = qols.adapt(problem, tol=0.65, solver="direct")
    assert solution.certify().guaranteed
    assert solution.evaluate([[10, 0.5]])[0] == pytest.approx(0.41307, abs=0.03)


def test_a_source_that_is_not_in_l2_is_named_and_no_wild_level_is_returned():
    def source(x):
        z = x[0] - 0.3 - 0.6 * x[1]
        return ufl.conditional(z > 0, abs(z) ** -0.5, 0)

    problem = qols.EllipticProblem(qols.Domain(box(2, 4)), source=source, dirichlet=0.0)
    with pytest.warns(RuntimeWarning, match="grew.*source_flux"):
        solution = qols.adapt(problem, max_dofs=8000)
    assert 0.03 < np.abs(solution.u.x.array).max() < 0.2


def test_an_accuracy_beyond_max_dofs_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="error bound .* above the tolerance .* max_dofs"):
        qols.adapt(examples.mixed_corner(), accuracy=1e-9, max_dofs=500)


def test_dirichlet_data_that_jump_have_no_accuracy():
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), dirichlet={side(0, 0): 1, side(1, 0): 0})
    with pytest.warns(RuntimeWarning, match="energy is infinite"):
        solution = qols.adapt(problem, accuracy=1e-2, degree=2)
    assert solution.certify().error == np.inf


def test_a_flux_at_a_singular_point_drifts_and_says_so():
    # The corner's angle is 3% above π, so that the gradient grows like r^-0.03.
    mesh = box(2, 2)
    x, y, _ = mesh.geometry.x.T
    y -= 0.1 * (1 - y) * np.maximum(x - 0.5, 0)
    problem = qols.EllipticProblem(qols.Domain(mesh), source=1.0, dirichlet=0.0)
    goal = qols.goals.point((0.5, 0), "flux", 1)
    with pytest.warns(RuntimeWarning, match="drifts"):
        qols.adapt(problem, goal=goal, accuracy=1e-4, degree=2, max_dofs=30_000)


@pytest.mark.parametrize(
    ("order", "accuracy", "words"),
    [(1, 3e-3, ["faceted"]), (1, 0.5, []), (3, 3e-3, []), (3, 3e-6, ["kinks"])],
)
def test_a_shape_that_costs_the_accuracy_gets_one_warning(order, accuracy, words):
    problem = qols.EllipticProblem(shell(2, 0.5, order), dirichlet={"inner": 1.0, "outer": 0.0})
    keywords = {"degree": 2, "formulation": "second-order", "goal": qols.goals.flux("inner")}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solution = qols.adapt(problem, accuracy=accuracy, **keywords)
    assert all(word in str(warning.message) for word, warning in zip(words, seen, strict=True))
    flux = solution.measure(keywords["goal"])
    miss = abs(flux.value - 2 * np.pi / np.log(2))
    assert miss < flux.error + flux.shape_error
    is_outside = order == 1 or accuracy < 1e-5
    assert (miss > 1.1 * flux.error) == ("shape may add" in repr(flux)) == is_outside


@pytest.mark.parametrize(
    ("problem", "sizes"),
    [
        (examples.mixed_corner, (210, 470, 1100, 2300)),
        # All its cells tie.
        (
            lambda: qols.EllipticProblem(
                qols.Domain(box(2, 8)), source=lambda x: x[0], dirichlet={side(0, 0): 0.0}
            ),
            (1000, 1900),
        ),
        (examples.fichera, (1200, 2500)),
    ],
    ids=["corner", "ties", "3D"],
)
def test_the_last_level_is_near_max_dofs(problem, sizes):
    for size in sizes:
        assert size <= qols.adapt(problem(), max_dofs=size).dofs <= 1.3 * size


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"accuracy": 2}, "accuracy must be"), ({"goal": qols.goals.mean()}, "needs accuracy")],
)
def test_a_bad_target_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        qols.adapt(examples.mixed_corner(), **keywords)
