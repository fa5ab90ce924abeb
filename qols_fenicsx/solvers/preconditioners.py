"""One preconditioner for each norm."""

from collections.abc import Mapping
from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.solvers import cholesky, multigrid
from qols_fenicsx.solvers.splits import Part, side_by_side
from qols_fenicsx.spaces import maps
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.hierarchical import HierarchicalBlock
from qols_fenicsx.spaces.norms import CurlSeminorm, H1Norm, HdivNorm, L2Norm, scalar_weights

# By name: an auxiliary space, and the matrix that takes it into the block's space.
type Corrections = dict[str, tuple[Block, PETSc.Mat]]


def part(block: Block, factorise: bool = False) -> Part:
    """A block with the preconditioner of its norm, or with its factorisation."""
    return Part(block.matrix, partial(precondition, block=block, factorise=factorise))


def precondition(ksp: PETSc.KSP, block: Block, factorise: bool = False) -> None:
    """Set a solver's preconditioner to an approximate inverse of the block's Gram matrix."""
    workspace, prefix, norm = block.workspace, ksp.getOptionsPrefix(), block.norm
    options: Mapping[str, object]
    if workspace.is_given(prefix + "pc_type"):
        options = {}
    elif isinstance(norm, L2Norm) or block.is_local:
        options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}
    elif isinstance(norm, CurlSeminorm):
        # PETSc's SOR inverts the blocks of rows with equal patterns, and here those are singular.
        block.matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
        weight = block.labelled.cellwise(scalar_weights(block.labelled, norm.weight))
        nodal = block.companion(("P", 1), H1Norm(weight, norm.shift))
        options = _auxiliary(ksp, block, _axes(nodal, block), sweeps=min(block.degree, 2))
    elif factorise or cholesky.suits(block):
        options = cholesky.options(block, block.global_size)
    elif isinstance(block, HierarchicalBlock) and block.degree > 1 and block.labelled.dim == 3:
        options = _around_lowest_order(ksp, block)
    elif isinstance(norm, HdivNorm):
        options = _auxiliary(ksp, block, _hiptmair_xu(block, norm))
    elif block.degree > 1:
        options = _around_linears(ksp, block)
    elif block.space.dofmap.bs == 1:
        options = multigrid.geometric(ksp, block)
    else:
        options = multigrid.algebraic(strong=getattr(norm, "divergence", None) is not None)
    workspace.set_defaults(prefix, options)
    ksp.setFromOptions()
    ksp.setUp()
    cholesky.check(workspace, ksp)


def _around_linears(ksp: PETSc.KSP, block: Block) -> Mapping[str, object]:
    shape = block.space.value_shape
    linear = block.companion(("P", 1, shape) if shape else ("P", 1), block.norm)
    inclusion = maps.inclusion(linear, block)
    linear.adopt(block.workspace.keep(block.matrix.ptap(inclusion)))
    # Point smoothers weaken as the degree rises.
    return multigrid.two_level(ksp, block, inclusion, part(linear), 2 if block.degree > 2 else 1)


def _around_lowest_order(ksp: PETSc.KSP, block: HierarchicalBlock) -> Mapping[str, object]:
    """Three Chebyshev steps on a cycle that is too weak alone."""
    workspace = block.workspace
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.KSP)
    inner = workspace.keep(pc.getKSP())
    inner.setOperators(block.matrix)
    lowest = block.companion(("RT", 1), block.norm)
    cycle = multigrid.two_level(inner, block, maps.inclusion(lowest, block), part(lowest))
    steps = {
        "ksp_type": "chebyshev",
        "ksp_max_it": 3,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": "0,0.1,0,1.1",
        "ksp_chebyshev_esteig_steps": 6,
    }
    return {f"ksp_{name}": value for name, value in (cycle | steps).items()}


def _hiptmair_xu(block: Block, norm: HdivNorm) -> Corrections:
    """The auxiliary spaces of H(div): smooth vector fields, and the curls of potentials."""
    labelled = block.labelled
    value = scalar_weights(labelled, norm.value)
    nodal = block.companion(("P", 1), H1Norm(norm.divergence, labelled.cellwise(value)))
    # Constant potentials have no curl. A small mass term keeps their problem regular.
    inverse_area = np.maximum(
        1e-2 * value / scalar_weights(labelled, norm.divergence),
        1e-10 / diameters(labelled.mesh) ** 2,
    )
    shift = labelled.cellwise(value * inverse_area)
    if labelled.dim == 2:
        weight = ufl.as_ufl(norm.value)
        turned = ufl.cofac(weight) if weight.ufl_shape else weight
        potential = block.companion(("P", block.degree), H1Norm(turned, shift))
    else:
        potential = block.companion(("N1curl", block.degree), CurlSeminorm(norm.value, shift))
    return {**_axes(nodal, block), "curl": (potential, maps.curl(potential, block))}


def _axes(nodal: Block, block: Block) -> Corrections:
    return {
        axis: (nodal, matrix)
        for axis, matrix in zip("xyz", maps.components(nodal, block), strict=False)
    }


def _auxiliary(
    ksp: PETSc.KSP, block: Block, corrections: Corrections, sweeps: int = 1
) -> Mapping[str, object]:
    """Smooth, add up the corrections from the auxiliary spaces, and smooth again."""
    workspace = block.workspace
    parts = {name: part(auxiliary) for name, (auxiliary, _) in corrections.items()}
    coarse = side_by_side(workspace, f"{ksp.getOptionsPrefix()}mg_coarse_", parts)
    prolongation = workspace.nest([[matrix for _, matrix in corrections.values()]])
    return multigrid.two_level(ksp, block, prolongation, coarse, sweeps)
