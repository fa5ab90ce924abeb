"""The linear solvers: iteration counts, options, failure, and kept operators."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem
from helpers import box, side

import qols_fenicsx as qols
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.forms import jit
from qols_fenicsx.petsc import Workspace


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("example", "times", "keywords", "most"),
    [
        ("mixed_corner", 8, {"degree": 1}, 60),
        ("mixed_corner", 6, {"degree": 2}, 60),
        ("mixed_corner", 6, {"formulation": "mild-weak"}, 60),
        ("fichera", 3, {"degree": 1, "test_spaces": "paper"}, 70),
        ("fichera", 3, {"degree": 1}, 25),
    ],
)
def test_multigrid_blocks(multigrid, example, times, keywords, most):
    problem = getattr(qols.examples, example)().refined(times)
    solution, direct = (qols.solve(problem, solver=s, **keywords) for s in ("minres", "direct"))
    assert solution.history[0].solver == "minres"
    assert 8 < solution.iterations <= most
    assert solution.estimator == pytest.approx(direct.estimator, rel=1e-6)


def test_a_fine_first_mesh_gets_the_reduced_test_space():
    problem = qols.EllipticProblem(qols.Domain(box(2, 46)), dirichlet=lambda x: x[0] ** 3)
    auto, paper = (qols.solve(problem, degree=1, test_spaces=s) for s in ("auto", "paper"))
    assert auto.test_dofs < paper.test_dofs / 3
    assert auto.estimator == pytest.approx(paper.estimator, rel=0.01)


def test_multigrid_blocks_of_degree_two_in_3d(multigrid):
    assert 10 < qols.solve(qols.examples.fichera().refined(2)).iterations <= 30


def test_multigrid_blocks_for_stokes(multigrid):
    problem = qols.examples.stokes_l_shape().refined(5)
    level = qols.solve(problem, formulation="vorticity").history[0]
    assert level.solver == "minres"
    assert 30 < level.iterations <= 180


def test_multigrid_blocks_for_stokes_with_reduced_test_spaces(multigrid):
    problem = qols.examples.stokes_l_shape().refined(4)
    patient = qols.solve(problem, test_spaces="reduced", petsc_options={"ksp_max_it": 800})
    assert patient.history[0].solver == "minres"
    direct = qols.solve(problem, solver="direct", test_spaces="reduced")
    assert patient.estimator == pytest.approx(direct.estimator, rel=1e-6)


def test_a_boundary_norm_that_is_left_unsolved_raises():
    options = {"fieldsplit_dirichlet_pc_type": "jacobi"}
    problem, keywords = qols.examples.mixed_corner().refined(6), {"test_spaces": "reduced"}
    iterated = qols.solve(problem, petsc_options=options, **keywords)
    assert iterated.estimator == pytest.approx(qols.solve(problem, **keywords).estimator, rel=1e-8)
    with pytest.raises(qols.ConvergenceError, match="norm of the residual 'dirichlet'"):
        options["fieldsplit_dirichlet_ksp_max_it"] = 2
        qols.solve(problem, petsc_options=options, **keywords)


def test_cg_with_an_inexact_test_product_is_still_near_best(multigrid):
    problem = qols.examples.mixed_corner().refined(6)
    cg, direct = (qols.solve(problem, solver=solver) for solver in ("cg", "direct"))
    assert 10 < cg.iterations <= 22
    assert 1e-6 < abs(cg.estimator / direct.estimator - 1) < 0.1


def test_iterations_stay_flat_for_high_order_h1_blocks(multigrid):
    problem = qols.examples.mixed_corner()
    counts = [
        qols.solve(problem.refined(times), degree=3, formulation="mild-weak").iterations
        for times in (4, 8)
    ]
    assert 30 < counts[1] <= counts[0] + 8


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["minres", "cg"])
@pytest.mark.parametrize("options", [{"ksp_max_it": 3}, {"ksp_type": "preonly"}])
def test_a_solve_that_does_not_converge_raises(solver, options):
    with pytest.raises(qols.ConvergenceError, match="did not converge"):
        qols.solve(qols.examples.mixed_corner().refined(2), solver=solver, petsc_options=options)


@pytest.mark.parametrize("block", ["dirichlet", "neumann", "flux", "u"])
def test_options_reach_every_block_and_are_withdrawn(block):
    problem, before = qols.examples.mixed_corner().refined(4), PETSc.Options().getAll()
    plain = qols.solve(problem)
    weak = qols.solve(problem, petsc_options={f"fieldsplit_{block}_pc_type": "jacobi"})
    assert weak.iterations > plain.iterations + 10
    assert weak.estimator == pytest.approx(plain.estimator, rel=1e-5)
    assert PETSc.Options().getAll() == before


def test_a_misspelt_option_is_reported():
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        qols.solve(qols.examples.mixed_corner(), petsc_options={"ksp_rtoll": 1e-3})


def test_mumps_is_retried_when_its_workspace_runs_out(monkeypatch):
    problem, codes = qols.examples.stokes_l_shape().refined(7), []
    keep = Workspace.keep

    def spy(self, made):
        if isinstance(made, PETSc.Mat) and made.getType() == "mumps":
            codes.append(made.getMumpsInfog(1))
        return keep(self, made)

    monkeypatch.setattr(Workspace, "keep", spy)
    tight = {"mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 0.5}
    solution = qols.solve(problem, formulation="vorticity", solver="direct", petsc_options=tight)
    assert codes and set(codes) <= {-8, -9}
    iterated = qols.solve(problem, formulation="vorticity")
    assert solution.estimator == pytest.approx(iterated.estimator, rel=1e-6)


def test_a_complex_petsc_is_refused(monkeypatch):
    problem = qols.examples.mixed_corner()
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(RuntimeError, match="complex128"):
        qols.solve(problem)


def forbidden(*_, **__):
    raise AssertionError("This work should not be needed.")


@pytest.mark.parallel
def test_a_kept_solver_follows_its_data(monkeypatch):
    domain = qols.Domain(box(2, 3))
    a, g, h = (fem.Constant(domain.mesh, 1.0) for _ in range(3))
    problem = qols.EllipticProblem(domain, diffusion=a, source=g, dirichlet={side(0, 0): h})

    def at_the_end(solution):
        return solution.evaluate([[1.0, 0.5]])[0]

    with qols.Solver(problem) as solver:
        first = solver.solve()
        g.value, h.value = 4.0, -1.0
        with monkeypatch.context() as patch:
            for owner, name in ((Workspace, "matrix"), (Workspace, "sparse"), (jit, "load")):
                patch.setattr(owner, name, forbidden)
            assert at_the_end(solver.solve()) == pytest.approx(-1 + 4 / 2)
        a.value = 8.0
        assert at_the_end(solver.solve()) == pytest.approx(-1 + 4 / 16)
    assert at_the_end(first) == pytest.approx(1.5)


def test_new_levels_and_new_numbers_compile_nothing(monkeypatch):
    def problem(number):
        return qols.EllipticProblem(
            qols.Domain(box(2)),
            diffusion=number,
            source=2 * number,
            robin={side(0, 0): (number, 1 + number)},
            dirichlet=number,
        )

    qols.solve(problem(1.0).refined(3))
    monkeypatch.setattr(jit, "load", forbidden)
    assert len(qols.adapt(problem(7.5), max_dofs=3000).history) > 4


def test_a_set_rtol_holds_on_the_last_level():
    adapted = qols.adapt(qols.examples.mixed_corner(), max_dofs=1000, rtol=1e-11)
    direct = qols.solve(adapted.problem, solver="direct")
    assert np.abs(adapted.u.x.array - direct.u.x.array).max() < 1e-9


def test_two_runs_compile_the_same_forms_at_once(tmp_path):
    script = "import qols_fenicsx as q; print(q.solve(q.examples.l_shape(), degree=1).estimator)"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    root = Path(__file__).parents[2]
    runs = [
        subprocess.Popen([sys.executable, "-c", script], env=environment, cwd=root, stdout=-1)
        for _ in range(2)
    ]
    expected = qols.solve(qols.examples.l_shape(), degree=1).estimator
    assert [float(run.communicate(timeout=300)[0]) for run in runs] == pytest.approx([expected] * 2)


ZERO_PIVOT = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": 1e30}
NO_MEMORY = {
    "pc_type": "redundant",
    "redundant_pc_type": "cholesky",
    "redundant_pc_factor_mat_solver_type": "mumps",
    "redundant_mat_mumps_icntl_23": 1,
}


@pytest.mark.parametrize(
    ("keywords", "block", "options"),
    [
        ({"solver": "direct"}, "", ZERO_PIVOT),
        ({"solver": "direct"}, "", NO_MEMORY),
        ({"test_spaces": "minimal"}, "", ZERO_PIVOT),
        ({}, "fieldsplit_u_", ZERO_PIVOT),
        ({"solver": "cg"}, "fieldsplit_dirichlet_", ZERO_PIVOT),
    ],
)
def test_no_failed_factorisation_passes_for_a_solution(keywords, block, options):
    problem = qols.EllipticProblem(qols.Domain(box(2, 24)), source=1.0, dirichlet=1.0)
    with pytest.raises(qols.ConvergenceError, match="not finite"):
        qols.solve(problem, petsc_options={block + k: v for k, v in options.items()}, **keywords)


def test_a_guess_does_not_keep_a_problem_without_loads_from_zero():
    problem = qols.EllipticProblem(qols.Domain(box(2, 3)), dirichlet=0.0)
    with closing(DiscreteProblem(problem, Settings(solver="direct", test_spaces="minimal"))) as d:
        guess = d.solve().fields
        guess["u"].interpolate(lambda x: np.sin(7 * x[0]) + x[1])
        assert not d.solve(guess).fields["u"].x.array.any()
