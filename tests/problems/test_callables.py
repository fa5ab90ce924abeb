"""Callables written for NumPy or for UFL mean what their authors meant."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, h1_error, integral, norm, side, warped

import qols_fenicsx as qols
from qols_fenicsx.problems.problem import sampling_misfits


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_every_datum_may_be_written_for_numpy(dim):
    def u(x):
        return 1 + 2 * x[0] - np.asarray(x[1])

    def pad(*rows):
        return lambda x: np.vstack([row + 0 * x[0] for row in rows[:dim]])

    problem = qols.EllipticProblem(
        warped(dim, 4 - dim),
        diffusion=lambda x: np.full(x.shape[1], 3.0),
        advection=pad(1.0, 1.0, 1.0),
        reaction=lambda x: np.interp(x[0], [0, 1], [1, 2]),
        source=lambda x: 1 + (1 + x[0]) * u(x),
        source_flux=pad(0.5, 0.0, 0.0),
        # These facets meet in corners, where the data jump.
        neumann={
            lambda x: (x[0] == 0) | (x[1] == 0): lambda x: np.where(
                x[0] == 0, -6.5, 3 * (x[1] == 0)
            )
        },
        robin={side(0, 1): (2.0, lambda x: 6.5 + 2 * u(x))},
        dirichlet=u,
    ).refined()
    if dim == 2:
        assert max(sampling_misfits(problem).values()) < 1e-12
    solution = qols.solve(problem, degree=1)
    assert h1_error(solution, lambda x: 1 + 2 * x[0] - x[1]) < 1e-8


@pytest.mark.parametrize(
    "lid",
    [
        lambda x: np.where(x[1] == 1, 3.0, 0.0),
        lambda x: 3.0 * (abs(x[1]) == 1),
        lambda x: 3.0 * (x[1] != 0) * (x[0] != 0) * (x[0] != 1),
        lambda x: 3 * np.isclose(x[1], 1),
        lambda x: 3 * (x[1] > 0.999),
    ],
)
def test_masks_select_whole_facets(lid):
    problem = qols.EllipticProblem(warped(2, 3), dirichlet=lid)
    for refined in (problem, problem.refined(3)):
        assert integral(refined.dirichlet.integral()) == pytest.approx(3)


def test_a_comparison_within_ufl_is_refused():
    with pytest.raises(TypeError, match=r"ufl\.eq"):
        qols.EllipticProblem(warped(2), dirichlet=lambda x: ufl.sin(x[0]) * (x[1] == 1))


def test_a_mask_within_ufl_is_a_number():
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 2)), source=lambda x: ufl.sin(x[1]) * (x[0] > 0.5), dirichlet=0.0
    )
    assert integral(problem.source * ufl.dx) == pytest.approx((1 - np.cos(1)) / 2)
    assert qols.solve(problem).evaluate([[0.5, 0.5]]) > 0


def test_measured_values_are_sampled_anew_on_each_mesh():
    depths = np.linspace(0, 1, 41)
    problem = qols.EllipticProblem(
        qols.Domain(box(2)),
        source=lambda x: np.interp(x[0], depths, np.sin(30 * depths) ** 2),
        dirichlet=0.0,
    )
    exact = np.trapezoid(np.sin(30 * depths) ** 2, depths)
    coarse, fine = (
        abs(integral(p.source * ufl.dx) - exact) for p in (problem, problem.refined(10))
    )
    assert fine < 1e-3 < coarse


def test_a_jump_inside_a_cell_keeps_the_diffusion_positive():
    problem = qols.EllipticProblem(
        warped(2, 3), diffusion=lambda x: np.where(x[0] > 0.41, 1e6, 1.0), dirichlet=0.0
    )
    assert problem.diffusion.x.array.min() >= 1 - 1e-9
    assert sampling_misfits(problem)["diffusion"] > 0.1


def test_a_matrix_may_come_row_after_row():
    problem = qols.EllipticProblem(
        warped(2), diffusion=lambda x: np.outer([2, 1, 1, 3], np.ones(x.shape[1])), dirichlet=0.0
    )
    assert norm(problem.diffusion - ufl.as_matrix([[2, 1], [1, 3]])) < 1e-12


@pytest.mark.parallel
def test_a_numpy_callable_follows_a_changed_variable():
    time = 0.0
    problem = qols.EllipticProblem(
        warped(2), dirichlet=lambda x: time + np.abs(np.asarray(x[0]) * np.ones(x.shape[1]))
    )
    with qols.Solver(problem) as solver:
        for time in (0.0, 2.0):
            assert solver.solve().evaluate([[0.5, 0.5]]) == pytest.approx([time + 0.5])


@pytest.mark.parallel
def test_a_ufl_callable_that_changes_is_reported():
    time = 0.0
    problem = qols.EllipticProblem(warped(2), dirichlet=lambda x: time + x[0])
    with qols.Solver(problem) as solver:
        solver.solve()
        time = 2.0
        with pytest.raises(ValueError, match=r"dirichlet.*Constant"):
            solver.solve()
    with pytest.warns(RuntimeWarning, match="dirichlet"):
        assert qols.solve(problem.refined()).evaluate([[0.5, 0.5]]) == pytest.approx([0.5])


@pytest.mark.filterwarnings("error")
def test_a_callable_that_makes_its_own_constant_has_not_changed():
    domain = warped(2)
    problem = qols.EllipticProblem(
        domain, dirichlet=lambda x: fem.Constant(domain.mesh, 2.0) * x[0]
    )
    assert qols.solve(problem).evaluate([[0.5, 0.5]]) == pytest.approx([1])


def test_a_callable_for_neither_shows_both_failures():
    with pytest.raises(IndexError) as caught:
        qols.EllipticProblem(warped(2), source=lambda x: [][0])
    assert "source" in caught.value.__notes__[0]


def test_values_at_quadrature_points_are_refused():
    import basix.ufl

    domain = warped(2)
    space = fem.functionspace(domain.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    with pytest.raises(ValueError, match=r"source.*quadrature points"):
        qols.EllipticProblem(domain, source=fem.Function(space), dirichlet=0.0)
