"""The matrices of a weak form. Local ones come from matrix products over many cells at once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.boundary_fit import BoundaryFit
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import lagrange
from qols_fenicsx.quadrature.points import Points, Rule, gauss
from qols_fenicsx.spaces import embeddings
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.lagrange import Contribution, LagrangeSpace
from qols_fenicsx.spaces.norms import StrainNorm, scalar_weights

# The matrices of so many entries are made together, and stay in the processor's cache.
_CHUNK = 400_000
# A facet of a joint is stiff if it conducts so many times better than the cells beside it.
_STIFF = 3.0


def stiffness_block(
    workspace: Workspace,
    form: WeakForm,
    space: LagrangeSpace,
    quadrature: Quadrature,
    fit: BoundaryFit,
) -> Block:
    """The trial space with the energy's matrix, and with the lower degree that corrects it."""

    def local() -> Iterator[Contribution]:
        for at in quadrature.cells(form.coefficients):
            yield from cell_matrices(form, space, at)
        for part in form.robin:
            at = quadrature.sides(part)
            yield side_matrices(space, at, part.share * at.measure * at.data(part.value))
        for part in form.joints:
            at = quadrature.sides(part)
            yield joint_matrices(space, at, part.share * at.measure * at.data(part.value))

    def coarser() -> tuple[Block, PETSc.Mat]:
        # Linear displacements are too stiff in bending to correct a high degree.
        degree = 2 if form.shape and space.degree > 2 else 1
        frames, simpler = space.frames, form
        if bonded is not None:
            frames, simpler, degree = bonded.frames(), bonded, space.degree
        lower = LagrangeSpace(frames, degree, form.shape)
        held = BoundaryFit(workspace, simpler, lower)
        coarse = stiffness_block(workspace, simpler, lower, Quadrature(frames, degree), held)
        inclusion = embeddings.inclusion(
            coarse, Block(workspace, coarse.labelled, space.space, form.energy)
        )
        return coarse, workspace.keep(inclusion.matMult(held.free_projector()))

    bonded = _bonded_where_stiff(form, space)
    block = Block(workspace, space.frames.labelled, space.space, form.energy)
    block.adopt(space.matrix(workspace, _constrained(local(), fit)))
    block.coarser = coarser if space.degree > 1 or bonded is not None else None
    return block


def _bonded_where_stiff(form: WeakForm, space: LagrangeSpace) -> WeakForm | None:
    """The form without the stiff facets of its joints; or None if it has none.

    A point smoother removes the jump across such a facet at once, but cannot move its two sides
    together. So the next level is the space of the same degree that is continuous there.
    """
    frames, joints = space.frames, space.frames.joints
    if joints is None or form.contact is None:
        return None
    at = Points(frames, gauss(frames.dim - 1, 1), joints.sides)
    depth = frames.dim * at.volume[:, 0] / at.measure[:, 0] / space.degree
    cells = scalar_weights(frames.labelled, form.energy.gradient)[at.cells] / depth
    is_stiff = joints.across(at.data(form.contact)[:, 0] - _STIFF * cells) > 0
    if not anywhere(frames.labelled.comm, is_stiff):
        return None
    parts = (p._replace(sides=np.setdiff1d(p.sides, joints.sides[is_stiff])) for p in form.joints)
    soft = tuple(part for part in parts if anywhere(frames.labelled.comm, len(part.sides) > 0))
    return replace(form, contact=BoundaryField(form.contact.mesh, soft))


def _constrained(contributions: Iterable[Contribution], fit: BoundaryFit) -> Iterator[Contribution]:
    """The matrices on the free directions, with the mean diagonal in the others."""
    for nodes, local in contributions:
        touched, held = fit.projectors_at(nodes)
        own, width = local[touched], local.shape[2]
        diagonal = np.einsum("niaia->ni", own) / width
        for _ in range(2):
            rows = own.reshape(*held.shape[:3], nodes.shape[1] * width)
            own = (rows - held @ rows).reshape(own.shape).transpose(0, 3, 4, 1, 2).copy()
        blocks = np.einsum("niaib->niab", own)
        blocks += diagonal[..., None, None] * held
        local[touched] = own
        yield nodes, local


def cell_matrices(form: WeakForm, space: LagrangeSpace, at: Points) -> Iterator[Contribution]:
    """The energy's matrices on some cells, as (cell, node, component, node, component)."""
    dim, energy, count = space.frames.dim, form.energy, space.nodes.shape[1]
    weight, inverse = at.data(ufl.as_ufl(energy.gradient)) * at.volume, at.inverse
    is_strain = isinstance(energy, StrainNorm)
    if is_coupled := is_strain or energy.divergence is not None:
        bulk = (
            at.data(ufl.as_ufl(0.0 if energy.divergence is None else energy.divergence)) * at.volume
        )
    else:
        pushed = weight * inverse if weight.ndim == 2 else _product(inverse, weight)
        metric = np.einsum("ik...,jk...->ij...", pushed, inverse)
    mass = None if energy.value is None else at.data(ufl.as_ufl(energy.value)) * at.volume
    step = _CHUNK // (count * form.components) ** 2 + 1
    for cells in (slice(start, start + step) for start in range(0, len(at.cells), step)):
        if is_coupled:
            slopes = lagrange(dim, space.degree, gradient=True)(at.rule.points)
            moduli = weight[cells] / (1 + is_strain), bulk[cells]
            local = _elastic(at.rule, slopes, inverse[:, :, cells], *moduli, is_strain)
        else:
            table = _stiffness(at.rule, space.degree, metric.shape[-1] == 1)
            factors = metric[:, :, cells].transpose(2, 0, 1, 3).reshape(-1, len(table))
            local = _blocked((factors @ table).reshape(-1, count, count), form.components)
        if mass is not None:
            local += _blocked(mass_matrices(at.rule, space.degree, mass[cells]), form.components)
        yield space.nodes[at.cells[cells]], local


def side_matrices(space: LagrangeSpace, at: Points, density: np.ndarray) -> Contribution:
    """The matrices of ∮ density u·v on some sides, for a scalar density."""
    return space.side_nodes(at), _blocked(
        mass_matrices(at.rule, space.degree, density), space.components
    )


def joint_matrices(space: LagrangeSpace, at: Points, density: np.ndarray) -> Contribution:
    """The matrices of ∮ density [u][v] on some sides of joints."""
    nodes = space.joint_nodes(at)
    # On the rim of a joint a node is its own twin. Large terms that cancel would cost digits.
    jumps = np.not_equal(*np.split(nodes, 2, axis=1))
    local = mass_matrices(at.rule, space.degree, density) * (jumps[:, None] & jumps[:, :, None])
    return nodes, _blocked(np.block([[local, -local], [-local, local]]), 1)


def divergence_matrices(space: LagrangeSpace, at: Points) -> np.ndarray:
    """Those of ∫ q div v, with q of one degree less, as (cell, node, component, node of q)."""
    dim, rule = space.frames.dim, at.rule
    slopes = lagrange(dim, space.degree, gradient=True)(rule.points)
    table = np.einsum(
        "aip,jp,p->apij", slopes, lagrange(dim, space.degree - 1)(rule.points)[0], rule.weights
    )
    factors = (at.volume * at.inverse).transpose(2, 1, 0, 3)
    table = table.sum(axis=1, keepdims=True) if factors.shape[3] == 1 else table
    return np.tensordot(factors, table).swapaxes(1, 2).copy()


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


def mass_matrices(rule: Rule, degree: int, density: np.ndarray) -> np.ndarray:
    """The means of a density times the products of two Lagrange functions, on each simplex."""
    table = _mass(rule, degree)
    return np.tensordot(density, table.sum(0, keepdims=True) if density.shape[1] == 1 else table, 1)


def _elastic(
    rule: Rule,
    slopes: np.ndarray,
    inverse: np.ndarray,
    mu: np.ndarray,
    lam: np.ndarray,
    is_strain: bool,
) -> np.ndarray:
    """The matrices of ∫ 2μ ε(u):ε(v) + λ div u div v, from those of ∫ w ∂ₐφᵢ ∂ᵦφⱼ.

    Unless it `is_strain`, the first term is μ ∇u:∇v.
    """
    dim, count, points = slopes.shape
    pulled = np.broadcast_to(inverse, (*inverse.shape[:3], points)).transpose(2, 3, 0, 1)
    gradients = (slopes.T @ pulled).reshape(-1, points, count * dim)
    shear, local = (
        ((gradients * (w * rule.weights)[..., None]).mT @ gradients).reshape(
            -1, count, dim, count, dim
        )
        for w in (mu, lam)
    )
    if is_strain:
        local += shear.swapaxes(2, 4)
    diagonal = np.einsum("niaja->anij", local)
    diagonal += np.einsum("niaja->nij", shear)
    return local
