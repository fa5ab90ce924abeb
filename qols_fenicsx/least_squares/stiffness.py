"""The local matrices of an energy, from matrix products over many cells at once."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import ufl

from qols_fenicsx.forms.frames import lagrange
from qols_fenicsx.forms.points import Points, Rule
from qols_fenicsx.least_squares.weak_form import WeakForm
from qols_fenicsx.spaces.lagrange import Contribution, LagrangeSpace
from qols_fenicsx.spaces.norms import StrainNorm

# The matrices of so many entries are made together, and stay in the processor's cache.
_CHUNK = 400_000


def cell_matrices(form: WeakForm, space: LagrangeSpace, at: Points) -> Iterator[Contribution]:
    """The energy's matrices on some cells, as (cell, node, component, node, component)."""
    dim, energy, count = space.frames.dim, form.energy, space.nodes.shape[1]
    weight, inverse = at.data(ufl.as_ufl(energy.gradient)) * at.volume, at.inverse
    if is_strain := isinstance(energy, StrainNorm):
        bulk = at.data(ufl.as_ufl(energy.divergence or 0.0)) * at.volume
    else:
        pushed = weight * inverse if weight.ndim == 2 else _product(inverse, weight)
        metric = np.einsum("ik...,jk...->ij...", pushed, inverse)
    mass = None if energy.value is None else at.data(ufl.as_ufl(energy.value)) * at.volume
    step = _CHUNK // (count * form.components) ** 2 + 1
    for cells in (slice(start, start + step) for start in range(0, len(at.cells), step)):
        if is_strain:
            slopes = lagrange(dim, space.degree, gradient=True)(at.rule.points)
            local = _elastic(at.rule, slopes, inverse[:, :, cells], weight[cells] / 2, bulk[cells])
        else:
            table = _stiffness(at.rule, space.degree, metric.shape[-1] == 1)
            factors = metric[:, :, cells].transpose(2, 0, 1, 3).reshape(-1, len(table))
            local = _blocked((factors @ table).reshape(-1, count, count), form.components)
        if mass is not None:
            local += _blocked(_weighted(at.rule, space.degree, mass[cells]), form.components)
        yield space.nodes[at.cells[cells]], local


def side_matrices(space: LagrangeSpace, at: Points, density: np.ndarray) -> Contribution:
    """The matrices of ∮ density u·v on some sides, for a scalar density."""
    return space.side_nodes(at), _blocked(
        _weighted(at.rule, space.degree, density), space.components
    )


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ik...,kj...->ij...", a, b)


def _blocked(local: np.ndarray, components: int) -> np.ndarray:
    """A scalar's matrices, repeated for each component."""
    if components == 1:
        return local[:, :, None, :, None]
    return local[:, :, None, :, None] * np.eye(components)[:, None]


@lru_cache(maxsize=32)
def _stiffness(rule: Rule, degree: int, is_constant: bool) -> np.ndarray:
    """The products of derivatives, with a row for each pair of axes and each point."""
    slopes = lagrange(rule.points.shape[1] - 1, degree, gradient=True)(rule.points)
    table = np.einsum("aip,bjp,p->abpij", slopes, slopes, rule.weights)
    return (table.sum(axis=2) if is_constant else table).reshape(-1, slopes.shape[1] ** 2)


@lru_cache(maxsize=32)
def _mass(rule: Rule, degree: int) -> np.ndarray:
    values = lagrange(rule.points.shape[1] - 1, degree)(rule.points)[0]
    return np.einsum("ip,jp,p->pij", values, values, rule.weights)


def _weighted(rule: Rule, degree: int, density: np.ndarray) -> np.ndarray:
    table = _mass(rule, degree)
    return np.tensordot(density, table.sum(0, keepdims=True) if density.shape[1] == 1 else table, 1)


def _elastic(
    rule: Rule, slopes: np.ndarray, inverse: np.ndarray, mu: np.ndarray, lam: np.ndarray
) -> np.ndarray:
    """The matrices of ∫ 2μ ε(u):ε(v) + λ div u div v, from those of ∫ w ∂ₐφᵢ ∂ᵦφⱼ."""
    dim, count, points = slopes.shape
    pulled = np.broadcast_to(inverse, (*inverse.shape[:3], points)).transpose(2, 3, 0, 1)
    gradients = (slopes.T @ pulled).reshape(-1, points, count * dim)
    shear, local = (
        ((gradients * (w * rule.weights)[..., None]).mT @ gradients).reshape(
            -1, count, dim, count, dim
        )
        for w in (mu, lam)
    )
    local += shear.swapaxes(2, 4)
    diagonal = np.einsum("niaja->anij", local)
    diagonal += np.einsum("niaja->nij", shear)
    return local
