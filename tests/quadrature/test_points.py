"""Sampling with NumPy gives what DOLFINx's own assembly gives."""

from math import factorial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, integral, warped
from mesh.parts import shell

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.quadrature.frames import Frames, Shared
from qols_fenicsx.quadrature.points import Points, gauss


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_composite_rule_is_exact(dim):
    rule = gauss(dim, 4, 3)
    assert len(rule.weights) == 3**dim * len(gauss(dim, 4).weights)
    mean = rule.weights @ (rule.points[:, 0] ** 3 * rule.points[:, -1])
    assert mean == pytest.approx(6 * factorial(dim) / factorial(4 + dim))


@pytest.mark.parallel
def test_rows_with_one_key_are_added_over_all_ranks():
    keys = np.array([[7, 100 + WORLD.rank], [7, 7]], dtype=np.uint64)
    sums = Shared(WORLD, keys)(np.ones((2, 2, 3)))
    assert sums[..., 0].tolist() == [[3 * WORLD.size, 1], [3 * WORLD.size] * 2]


def every_operator(mesh):
    x, (i, j) = ufl.SpatialCoordinate(mesh), ufl.indices(2)
    s = 0.5 + ufl.sin(x[0] + 2 * x[1]) / 3
    names = "sqrt exp ln cos tan asin acos atan sinh cosh tanh erf sign".split()
    terms = [getattr(ufl, name)(s) for name in names]
    terms += [ufl.bessel_J(1, s), ufl.bessel_Y(0, s), ufl.atan2(s, 2 - s), s**s, abs(-s) / (1 + s)]
    is_on = ufl.Or(ufl.And(s > 0, ufl.Not(ufl.le(s, -1))), ufl.eq(s, 3))
    terms += [ufl.conditional(is_on, x, 2 * x)[i] * x[i], ufl.max_value(s, 0), ufl.min_value(s, 2)]
    A = ufl.outer(x, ufl.grad(s)) + 9 * ufl.Identity(len(x))
    terms += [ufl.det(A), ufl.inv(A)[0, 1], ufl.tr(A.T * A), ufl.as_tensor(A[i, j], (j, i))[0, 1]]
    t = ufl.variable(s)
    return sum((1 + k / 7) * term for k, term in enumerate([*terms, ufl.diff(t**3, t)]))


def every_input(mesh):
    dim = mesh.topology.dim
    nodal, edgewise = (
        fem.Function(fem.functionspace(mesh, element)) for element in (("P", 3, (dim,)), ("RT", 2))
    )
    for function in (nodal, edgewise):
        function.interpolate(lambda x: np.sin(x[:dim] + x[1] * x[0]))
    weight = fem.Constant(mesh, np.arange(dim * dim, dtype=float).reshape(dim, dim))
    return ufl.inner(weight, ufl.grad(nodal)) + nodal[1] * edgewise[0] + ufl.div(edgewise) ** 2


@pytest.mark.parametrize(
    ("domain", "expression", "tolerance"),
    [
        (lambda: warped(2), every_operator, 1e-12),
        pytest.param(lambda: warped(3), every_input, 1e-12, marks=pytest.mark.parallel),
        (lambda: shell(2, 0.5, 3), every_input, 1e-6),
    ],
)
def test_integrals_agree_with_dolfinx(domain, expression, tolerance):
    labelled = labelled_of(domain())
    frames, mesh = Frames(labelled), labelled.mesh
    inside = expression(mesh)
    outside = inside * (2 + ufl.FacetNormal(mesh)[0])
    for integrand, measure, at in (
        (inside, ufl.dx, Points(frames, gauss(frames.dim, 10, 2), np.arange(len(frames)))),
        (outside, ufl.ds, Points(frames, gauss(frames.dim - 1, 10, 2), labelled.boundary)),
    ):
        found = WORLD.allreduce(at.mean(at.measure * at.data(integrand)).sum())
        degree = 24 if frames.dim == 2 else 6
        assert found == pytest.approx(integral(integrand * measure(degree=degree)), rel=tolerance)
