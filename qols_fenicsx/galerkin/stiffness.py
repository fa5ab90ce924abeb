"""The matrices of a weak form. Local ones come from matrix products over many cells at once."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.galerkin.boundary_fit import BoundaryFit
from qols_fenicsx.galerkin.law import CHUNK, Law
from qols_fenicsx.galerkin.weak_form import WeakForm, matrix_at
from qols_fenicsx.galerkin.weak_residual import Quadrature
from qols_fenicsx.la import cholesky
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.quadrature.frames import lagrange
from qols_fenicsx.quadrature.points import Points, Rule, gauss
from qols_fenicsx.spaces import embeddings
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.lagrange import Contribution, LagrangeSpace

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
            yield from cell_matrices(form.law, space, at)
        for part in form.law.robin.parts:
            at = quadrature.sides(part)
            yield side_matrices(space, at, part.share * at.measure * matrix_at(at, part.value))
        for part in form.law.contact.parts:
            at = quadrature.sides(part)
            yield joint_matrices(space, at, part.share * at.measure * at.data(part.value))

    def coarser() -> tuple[Block, PETSc.Mat]:
        # Linear displacements are too stiff in bending to correct a high degree.
        degree = 2 if form.shape and space.degree > 2 else 1
        frames, simpler = space.frames, form
        if bonded is not None:
            frames, simpler, degree = bonded.frames, bonded, space.degree
        lower = LagrangeSpace(frames, degree, form.shape)
        held = BoundaryFit(workspace, simpler, lower)
        coarse = stiffness_block(workspace, simpler, lower, Quadrature(frames, degree), held)
        inclusion = embeddings.inclusion(
            coarse, Block(workspace, coarse.labelled, space.space, form.law.norm)
        )
        return coarse, workspace.keep(inclusion.matMult(held.free_projector()))

    bonded = _bonded_where_stiff(form, space)
    block = Block(workspace, space.frames.labelled, space.space, form.law.norm)
    block.coarser = coarser if space.degree > 1 or bonded is not None else None
    block.adopt(space.matrix(workspace, _constrained(local(), fit), kind=_storage(form, block)))
    return block


def _storage(form: WeakForm, block: Block) -> str:
    """Blocks are quicker to fill and to sweep, but few solvers take them. MUMPS reads only half."""
    is_large = form.shape == (3,) and block.degree > 2 and block.global_size > cholesky.limit(3)
    is_plain = cholesky.HAS_MUMPS and form.constraint is None and not block.workspace.is_tuned("")
    # A free body's matrix is copied, and PETSc crashes when it frees a swept copy in blocks.
    if form.nullspace or not (is_large and is_plain and block.labelled.dim == 3):
        return "aij"
    return "sbaij" if cholesky.suits(block) or cholesky.is_sheet(block) else "baij"


def _bonded_where_stiff(form: WeakForm, space: LagrangeSpace) -> WeakForm | None:
    """The form without the stiff facets of its joints; or None if it has none.

    A point smoother removes the jump across such a facet at once, but cannot move its two sides
    together. So the next level is the space of the same degree that is continuous there.
    """
    frames, joints, law = space.frames, space.frames.joints, form.law
    if joints is None or (crossing := law.joints) is None:
        return None
    at = Points(frames, gauss(frames.dim - 1, 1), joints.sides)
    depth = frames.dim * at.volume[:, 0] / at.measure[:, 0] / space.degree
    cells = law.moduli.shear[at.cells] / depth
    is_stiff = joints.across(at.data(law.contact)[:, 0] - _STIFF * cells) > 0
    if not anywhere(frames.labelled.comm, is_stiff):
        return None
    stiff = BoundaryField(law.contact.mesh, (Part(joints.sides[is_stiff], ufl.zero()),))
    return replace(form, law=replace(law, joints=lambda jump: crossing(jump).without(stiff)))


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


def mass_matrix(
    workspace: Workspace, law: Law, space: LagrangeSpace, quadrature: Quadrature
) -> PETSc.Mat:
    """The matrix of ∫ mass u·v, with no direction held."""
    density, unit = ufl.as_ufl(law.weight * law.mass), np.eye(law.components)[:, None]

    def local() -> Iterator[Contribution]:
        for at in quadrature.cells([density]):
            scalar = mass_matrices(at.rule, space.degree, at.volume * at.data(density))
            yield space.nodes[at.cells], scalar[:, :, None, :, None] * unit

    return space.matrix(workspace, local())


def cell_matrices(law: Law, space: LagrangeSpace, at: Points) -> Iterator[Contribution]:
    """A law's matrices on some cells, as (cell, node, component, node, component)."""
    count, width = space.nodes.shape[1], law.components
    for run, tangent in law.tangents(at, CHUNK // (count * width) ** 2 + 1):
        size, volume = tangent.shape[1], at.volume[run]
        inverse = _with_values(at.inverse[:, :, run], size)
        is_constant = tangent.shape[-1] == inverse.shape[-1] == 1
        if is_constant or width == 1:
            # One matrix product serves all cells, once the tangent is pulled back to the frame.
            pushed = np.einsum("ki...,aibj...->akbj...", inverse * volume, tangent)
            factors = np.einsum("akbj...,lj...->abkl...", pushed, inverse)
            table = _products(at.rule, space.degree, size, is_constant)
            local = np.moveaxis(factors, 4, 0).reshape(-1, len(table)) @ table
            local = local.reshape(-1, width, width, count, count).transpose(0, 3, 1, 4, 2)
        else:
            local = _from_points(at.rule, space.degree, inverse, volume, tangent)
        yield space.nodes[at.cells[run]], np.ascontiguousarray(local)


def _from_points(
    rule: Rule, degree: int, inverse: np.ndarray, volume: np.ndarray, tangent: np.ndarray
) -> np.ndarray:
    """The same from the basis at each cell's points, which is less work for a vector."""
    (width, size), weights = tangent.shape[:2], (volume * rule.weights)[..., None]
    jets = _jets(rule, degree)[:size].T @ inverse.transpose(2, 3, 0, 1)
    cells, points, count, _ = jets.shape
    if tangent.shape[-1] == 1:
        flat = jets.reshape(cells, points, -1)
        moments = ((weights * flat).mT @ flat).reshape(cells, count, size, count, size)
        moments = moments.swapaxes(2, 3).reshape(cells, count**2, size**2)
        local = moments @ tangent[..., 0].transpose(4, 1, 3, 0, 2).reshape(cells, size**2, -1)
        return local.reshape(cells, count, count, width, width).swapaxes(2, 3)
    fluxes = tangent.transpose(4, 5, 1, 0, 2, 3).reshape(cells, points, -1, size) @ jets.mT
    tests = (weights[..., None] * jets).swapaxes(1, 2).reshape(cells, count, -1)
    local = tests @ fluxes.reshape(cells, points * size, -1)
    return local.reshape(cells, count, width, width, count).swapaxes(3, 4)


def side_matrices(space: LagrangeSpace, at: Points, density: np.ndarray) -> Contribution:
    """The matrices of ∮ v·(density u) on some sides, for a matrix density."""
    local = mass_matrices(at.rule, space.degree, density).transpose(2, 3, 0, 4, 1)
    return space.side_nodes(at), np.ascontiguousarray(local)


def joint_matrices(space: LagrangeSpace, at: Points, density: np.ndarray) -> Contribution:
    """The matrices of ∮ density [u][v] on some sides of joints."""
    nodes = space.joint_nodes(at)
    # On the rim of a joint a node is its own twin. Large terms that cancel would cost digits.
    jumps = np.not_equal(*np.split(nodes, 2, axis=1))
    local = mass_matrices(at.rule, space.degree, density) * (jumps[:, None] & jumps[:, :, None])
    return nodes, np.block([[local, -local], [-local, local]])[:, :, None, :, None]


def dilatation_matrices(law: Law, space: LagrangeSpace, at: Points) -> np.ndarray:
    """Those of ∫ q div v, with q of one degree less, as (cell, node, component, node of q)."""
    dim, rule = space.frames.dim, at.rule
    pressures = lagrange(dim, space.degree - 1)(rule.points)[0] * rule.weights
    table = np.einsum("aip,jp->apij", _jets(rule, space.degree), pressures)
    inverse = _with_values(at.inverse, dim + 1) * at.volume
    factors = np.einsum("kj...,bj...->bk...", inverse, law.coupling(at)).transpose(2, 0, 1, 3)
    table = table.sum(axis=1, keepdims=True) if factors.shape[3] == 1 else table
    return np.tensordot(factors, table).swapaxes(1, 2).copy()


def _with_values(inverse: np.ndarray, size: int) -> np.ndarray:
    """The map of a frame's gradients, and if the size has room for it, of the values too."""
    if size == len(inverse):
        return inverse
    padded = np.pad(inverse, [(0, 1), (0, 1), (0, 0), (0, 0)])
    padded[-1, -1] = 1
    return padded


@lru_cache(maxsize=32)
def _jets(rule: Rule, degree: int) -> np.ndarray:
    """The derivatives of the basis and then its values, as (axis, node, point)."""
    dim = rule.points.shape[1] - 1
    return np.concatenate([lagrange(dim, degree, slopes)(rule.points) for slopes in (True, False)])


@lru_cache(maxsize=32)
def _products(rule: Rule, degree: int, size: int, is_constant: bool) -> np.ndarray:
    """The products of those, with a row for each pair of axes and each point."""
    jets = _jets(rule, degree)[:size]
    rows = "ab" if is_constant else "abp"
    table = np.einsum(f"aip,bjp->{rows}ij", jets * rule.weights, jets)
    return table.reshape(-1, jets.shape[1] ** 2)


@lru_cache(maxsize=32)
def _mass(rule: Rule, degree: int) -> np.ndarray:
    values = lagrange(rule.points.shape[1] - 1, degree)(rule.points)[0]
    return np.einsum("ip,jp,p->pij", values, values, rule.weights)


def mass_matrices(rule: Rule, degree: int, density: np.ndarray) -> np.ndarray:
    """The means of a density times the products of two Lagrange functions, on each simplex."""
    table = _mass(rule, degree)
    return np.tensordot(
        density, table.sum(0, keepdims=True) if density.shape[-1] == 1 else table, 1
    )
