"""The paper's example (§7.1): reference values, rates and effectivity."""

import numpy as np
import pytest
import ufl
from helpers import count, integral, rate

import qols_fenicsx as qols

# Computed by independent programs, in NGSolve and in DOLFINx. The columns are the formulation,
# test meshes, degree, bisections, cells of the test meshes, unknowns, estimator and ∫ u.
REFERENCE = [
    ("mild", "trial", 1, 0, (8, 8), 23, 0.34295642, 1.02851114),
    ("mild", "trial", 1, 2, (32, 32), 77, 0.27058209, 1.05028968),
    ("mild", "trial", 1, 4, (128, 128), 281, 0.19973322, 1.07042423),
    ("mild", "trial", 1, 6, (512, 512), 1073, 0.14387383, 1.08249496),
    ("mild", "trial", 2, 0, (8, 8), 69, 0.19811582, 1.06854640),
    ("mild", "trial", 2, 2, (32, 32), 249, 0.14136061, 1.08294951),
    ("mild", "trial", 2, 4, (128, 128), 945, 0.10004534, 1.08922213),
    ("mild", "trial", 2, 6, (512, 512), 3681, 0.07076089, 1.09228712),
    ("mild", "trial", 3, 0, (8, 8), 139, 0.13705789, 1.08412609),
    ("mild", "trial", 3, 2, (32, 32), 517, 0.09717430, 1.08959414),
    ("mild", "trial", 3, 4, (128, 128), 1993, 0.06872425, 1.09246333),
    ("mild", "trial", 3, 6, (512, 512), 7825, 0.04859978, 1.09390321),
    ("mild", "coarsened", 1, 0, (8, 8), 23, 0.34295642, 1.02851114),
    ("mild", "coarsened", 1, 2, (13, 9), 77, 0.26107128, 1.05405160),
    ("mild", "coarsened", 1, 4, (40, 18), 281, 0.19290981, 1.07244378),
    ("mild", "coarsened", 1, 6, (111, 38), 1073, 0.13911095, 1.08342355),
    ("mild", "coarsened", 2, 0, (8, 8), 69, 0.19811582, 1.06854640),
    ("mild", "coarsened", 2, 2, (13, 9), 249, 0.13307694, 1.08444419),
    ("mild", "coarsened", 2, 4, (40, 18), 945, 0.09403410, 1.08997687),
    ("mild", "coarsened", 2, 6, (111, 38), 3681, 0.06650338, 1.09265774),
    ("mild", "coarsened", 3, 0, (8, 8), 139, 0.13705789, 1.08412609),
    ("mild", "coarsened", 3, 2, (13, 9), 517, 0.09030503, 1.09040899),
    ("mild", "coarsened", 3, 4, (40, 18), 1993, 0.06377460, 1.09287378),
    ("mild", "coarsened", 3, 6, (111, 38), 7825, 0.04509610, 1.09410746),
    ("mild-weak", "trial", 1, 0, (8,), 24, 0.28563830, 1.01741040),
    ("mild-weak", "trial", 1, 2, (32,), 87, 0.20863571, 1.06182863),
    ("mild-weak", "trial", 1, 4, (128,), 333, 0.15015336, 1.08008388),
    ("mild-weak", "trial", 1, 6, (512,), 1305, 0.10709855, 1.08807358),
    ("mild-weak", "trial", 2, 0, (8,), 71, 0.15404402, 1.07955256),
    ("mild-weak", "trial", 2, 2, (32,), 269, 0.10869197, 1.08771137),
    ("mild-weak", "trial", 2, 4, (128,), 1049, 0.07677786, 1.09155409),
    ("mild-weak", "trial", 2, 6, (512,), 4145, 0.05425929, 1.09345471),
    ("mild-weak", "trial", 3, 0, (8,), 142, 0.10347028, 1.08776453),
    ("mild-weak", "trial", 3, 2, (32,), 547, 0.07301184, 1.09157415),
    ("mild-weak", "trial", 3, 4, (128,), 2149, 0.05158443, 1.09346552),
    ("mild-weak", "trial", 3, 6, (512,), 8521, 0.03646111, 1.09440674),
]


def marked(row):
    return pytest.param(
        row,
        marks=[pytest.mark.parallel] if row[2:4] == (2, 4) else [],
        id="-".join(map(str, row[:4])),
    )


@pytest.mark.parametrize("row", [marked(row) for row in REFERENCE])
def test_reference_values(row):
    formulation, test_meshes, degree, bisections, test_cells, dofs, estimator, mean = row
    problem = qols.examples.mixed_corner().refined(bisections)
    for solver in ("minres", "direct", "cg"):
        solution = qols.solve(
            problem, degree=degree, formulation=formulation, test_meshes=test_meshes, solver=solver
        )
        assert solution.dofs == dofs
        assert solution.estimator == pytest.approx(estimator, abs=1e-7)
        assert integral(solution.u * ufl.dx) == pytest.approx(mean, abs=1e-7)
    meshes = [mesh for name, mesh in solution.test_meshes.items() if name != "balance"]
    assert tuple(map(count, meshes)) == test_cells


def test_uniform_refinement_has_rate_one_quarter():
    solution = qols.adapt(qols.examples.mixed_corner(), marking="uniform", max_dofs=10_000)
    assert rate(solution.history, least=1000) == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_bulk_marking_has_the_optimal_rate_and_a_sharp_estimator(degree):
    errors = []
    solution = qols.adapt(
        qols.examples.mixed_corner(),
        degree=degree,
        marking="bulk",
        theta=0.6,
        max_dofs=10_000 * degree,
        callback=lambda s: errors.append(
            qols.examples.exact.error(
                s, qols.examples.exact.mixed_corner, with_flux=True, graded=True
            )
        ),
    )
    assert rate(solution.history, least=3000 * degree) == pytest.approx(degree / 2, abs=0.05)
    effectivity = np.array([level.estimator for level in solution.history]) / errors
    assert 0.6 < effectivity[12:].min() < effectivity.max() < 1
    # On its first meshes, below 1,000 unknowns, degree 3 dips to 0.57.
    assert effectivity.min() > (0.6 if degree < 3 else 0.56)


@pytest.mark.parametrize("formulation", ["mixed", "mixed-weak", "second-order"])
def test_default_marking_has_the_optimal_rate(formulation):
    solution = qols.adapt(qols.examples.mixed_corner(), formulation=formulation, tol=6e-4)
    assert rate(solution.history, least=solution.dofs / 8) == pytest.approx(1, abs=0.12)
    assert 4e-4 < solution.estimator <= 6e-4 < solution.history[-2].estimator
    assert qols.examples.exact.error(solution, qols.examples.exact.mixed_corner) < 8e-4
