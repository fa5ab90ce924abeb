"""Each result is that of its own solve, whatever has happened to the data since."""

from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, side

import qols_fenicsx as qols
from qols_fenicsx import goals

QUICK = {"formulation": "second-order", "degree": 2}
LEVEL = 1.0


class Rod:
    """-k u'' = f + g + s on (0, L) × (0, 1), with u(0) = h. Each datum is of another kind."""

    def __init__(self):
        self.domain = qols.Domain(box(2, 2))
        mesh = self.domain.mesh
        self.k, self.f, self.h = (fem.Constant(mesh, 1.0) for _ in range(3))
        self.g, self.s, self.length = fem.Function(fem.functionspace(mesh, ("P", 1))), [0.0], 1.0
        self.problem = qols.EllipticProblem(
            self.domain,
            diffusion=self.k,
            source=self.f + self.g,
            dirichlet={side(0, 0): self.h},
            neumann={side(0, 1): lambda x: np.full(x.shape[1], self.s[0])},
        )

    def change(self, rng):
        value, kind = rng.uniform(0.5, 2), rng.integers(6)
        if kind < 3:
            (self.k, self.f, self.h)[kind].value = value
        elif kind == 3:
            self.g.x.array[:] = value
        elif kind == 4:
            self.s[0] = value
        else:
            self.domain.mesh.geometry.x[:, 0] *= value / self.length
            self.length = value

    def own(self):
        """The data that a refined problem has copies of."""
        return self.domain.mesh.comm.allreduce(self.g.x.array.max(initial=0), op=max), self.length

    def exact(self, g, length):
        k, f, h, s = float(self.k.value), float(self.f.value) + g, float(self.h.value), self.s[0]
        return np.polynomial.Polynomial([h, (f * length + s) / k, -f / (2 * k)]), length


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1])
def test_changes_solves_and_measurements_in_any_order(seed, shared_tmp_path):
    rng, rod, solved = np.random.default_rng(seed), Rod(), []
    finer = rod.problem.refined(), rod.own()
    weight = fem.Constant(rod.domain.mesh, 1.0)
    weighted, end = goals.integral(weight), goals.boundary_mean(side(0, 1))

    def check(solution, u, length, action):
        if action == 0:
            weight.value = rng.uniform(1, 2)
            found, exact = solution.measure(weighted), weight.value * u.integ()(length)
        elif action == 1:
            found, exact = solution.measure(end), u(length)
        elif action == 2:
            assert solution.certify().guaranteed
            assert solution.certify().relative < 1e-5
            return
        else:
            for kept in solution, qols.load(solution.save(shared_tmp_path / "rod.h5")):
                assert kept.evaluate([[0.4, 0.3]]) == pytest.approx(u(0.4), rel=1e-5)
            return
        assert found.guaranteed
        assert abs(found.value - exact) <= found.error < 1e-8

    with qols.Solver(rod.problem, **QUICK) as solver:
        for action in rng.permutation(np.repeat(np.arange(10), [4, 4, 3, 3, 2, 2, 2, 1, 2, 14])):
            if action < 4 and solved:
                check(*solved[rng.integers(len(solved))], action)
            elif action in (4, 5):
                solution = solver.solve() if action == 4 else qols.solve(rod.problem, **QUICK)
                solved.append((solution, *rod.exact(*rod.own())))
            elif action == 6:
                solved.append((qols.solve(finer[0], **QUICK), *rod.exact(*finer[1])))
            elif action == 7:
                solution = qols.adapt(rod.problem, max_dofs=40, rtol=1e-10, progress=False, **QUICK)
                solved.append((solution, *rod.exact(*rod.own())))
                finer = solution.problem, rod.own()
            elif action == 8:
                finer = rod.problem.refined(), rod.own()
            else:
                rod.change(rng)
    for case in solved:
        check(*case, rng.integers(3))
    assert rod.domain.mesh.comm.allreduce(
        rod.domain.mesh.geometry.x[:, 0].max(initial=0), op=max
    ) == pytest.approx(rod.length)


class Heater:
    def __init__(self):
        self.level = 1.0

    def __call__(self, x):
        return np.full(x.shape[1], self.level)


@pytest.mark.parametrize("kind", ["global", "object", "namespace", "constant", "array", "module"])
def test_a_callable_for_numpy_is_assessed_as_it_was(kind, monkeypatch):
    domain, heater, levels = qols.Domain(box(2, 2)), Heater(), np.ones(1)
    constant, space, module = fem.Constant(domain.mesh, 1.0), SimpleNamespace(), ModuleType("data")
    space.level = module.level = 1.0
    source = {
        "global": lambda x: np.full(x.shape[1], LEVEL),
        "object": heater,
        "namespace": lambda x: np.full(x.shape[1], space.level),
        "constant": lambda x: np.full(x.shape[1], constant.value),
        "array": lambda x, levels=levels: np.full(x.shape[1], levels[0]),
        "module": lambda x: np.full(x.shape[1], module.level),
    }[kind]
    problem = qols.EllipticProblem(domain, source=source, dirichlet={side(0, 0): 0.0})
    solution = qols.solve(problem, **QUICK)
    heater.level = space.level = module.level = constant.value = levels[0] = 3.0
    monkeypatch.setitem(globals(), "LEVEL", 3.0)
    mean = solution.measure(goals.mean())
    assert mean.value == pytest.approx(1 / 3)
    assert mean.guaranteed == (kind != "module")
    assert mean.guaranteed or "source: the callable has changed" in mean.reason
    assert qols.solve(solution.problem, **QUICK).measure(goals.mean()).value == pytest.approx(1)


def test_a_solid_keeps_its_modulus_and_its_load():
    domain = qols.Domain(box(2, 2))
    young, pull = fem.Constant(domain.mesh, 2.0), fem.Constant(domain.mesh, (3.0, 0.0))
    problem = qols.ElasticityProblem(
        domain, young=young, poisson=0.0, displacement={side(0, 0): (0, 0)},
        traction={side(0, 1): pull},
    )  # fmt: skip
    solution = qols.solve(problem)
    young.value, pull.value = 5.0, (7.0, 0.0)
    for goal, exact in (
        (goals.point((0.9, 0.4), "u", 0), 1.35),
        (goals.point((0.9, 0.4), "von_mises"), 3),
        (goals.force(side(0, 0), (1, 0)), 3),
    ):
        assert solution.measure(goal).value == pytest.approx(exact, rel=1e-5)
    assert solution.certify().relative < 1e-5


@pytest.mark.parallel
def test_a_kept_result_follows_a_weight_on_the_first_mesh():
    domain, scale = qols.Domain(box(2, 2)), [1.0]
    weight = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    weight.x.array[:] = 1
    problem = qols.EllipticProblem(domain, source=3.0, dirichlet={side(0, 0): 0.0})
    both = goals.integral(weight), goals.integral(lambda x: scale[0] * ufl.cos(0 * x[0]))
    solution = qols.adapt(problem.refined(), goal=both[0], max_dofs=60, progress=False, **QUICK)
    for value in (1.0, 2.0):
        weight.x.array[:] = scale[0] = value
        for goal in both:
            assert solution.measure(goal).value == pytest.approx(value)
            assert solution.measure(goal) is solution.measure(goal)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_predicate_selects_where_the_problem_was_posed(dim):
    def strip(x):  # On the first mesh, it ends at x = 1/2.
        return np.isclose(x[1], 0) & (x[0] < 0.9)

    problem = qols.EllipticProblem(
        qols.Domain(box(dim, 2)), source=1.0, dirichlet={side(0, 0): 0.0}
    )
    adapted = qols.adapt(problem, max_dofs=200, marking="uniform", progress=False, **QUICK)
    for finer in problem.refined(2).refined(1), adapted.problem:
        mean = qols.solve(finer, **QUICK).measure(goals.boundary_mean(strip))
        assert mean.value == pytest.approx(5 / 24)
