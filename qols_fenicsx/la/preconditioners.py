"""One preconditioner for each norm."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.la import cholesky, hypre, multigrid
from qols_fenicsx.la.field_splits import Preconditioned, side_by_side
from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces import embeddings
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import (
    CurlSeminorm,
    H1Norm,
    HcurlNorm,
    HdivNorm,
    L2Norm,
    StrainNorm,
    SumNorm,
    scalar_weights,
)
from qols_fenicsx.spaces.raviart_thomas import HierarchicalBlock

# By name: an auxiliary space, and the matrix that takes it into the block's space.
type Corrections = dict[str, tuple[Block, PETSc.Mat]]
type Inverse = Callable[[np.ndarray], np.ndarray]


def part(block: Block, factorise: bool = False, strong: bool = False) -> Preconditioned:
    """A block with the preconditioner of its norm, or with its factorisation."""
    return Preconditioned(
        block.matrix, partial(precondition, block=block, factorise=factorise, strong=strong)
    )


def solver(prefix: str, block: Block, factorise: bool = False) -> PETSc.KSP:
    """A block's solver: its preconditioner, unless options say more."""
    workspace = block.workspace
    ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(block.matrix)
    ksp.setType(PETSc.KSP.Type.PREONLY)
    precondition(ksp, block, factorise)
    return ksp


def inverse(prefix: str, block: Block, factorise: bool = False) -> Inverse:
    """The same as a function of arrays."""
    return block.workspace.applying(solver(prefix, block, factorise).solve, block.size, block.size)


def precondition(
    ksp: PETSc.KSP, block: Block, factorise: bool = False, strong: bool = False
) -> None:
    """Set a solver's preconditioner to an approximate inverse of the block's Gram matrix.

    A `strong` algebraic cycle costs more, and pays in a block that is small beside its system.
    """
    workspace, prefix, norm = block.workspace, ksp.getOptionsPrefix(), block.norm
    options: Mapping[str, object]
    if workspace.is_given(prefix + "pc_type"):
        is_hypre = PETSc.Options().getString(prefix + "pc_type") == "hypre"
        options = hypre.cycle(ksp, block) if is_hypre else {}
    elif not block.has_cycle:
        options = cholesky.options(block, block.global_size)
    elif isinstance(norm, L2Norm) or block.is_local:
        options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}
    elif isinstance(norm, SumNorm):
        options = use_function(ksp, workspace, _sum_of_inverses(ksp, block, norm))
    elif block.has_equal_components:
        options = use_function(ksp, workspace, _by_component(ksp, block, factorise))
    elif isinstance(norm, CurlSeminorm):
        # PETSc's SOR inverts the blocks of rows with equal patterns, and here those are singular.
        block.matrix.setOption(PETSc.Mat.Option.USE_INODES, False)
        weight = block.labelled.cellwise(scalar_weights(block.labelled, norm.weight))
        nodal = block.companion(("P", 1), H1Norm(weight, norm.shift))
        options = _auxiliary(ksp, block, _axes(nodal, block), _sweeps(block))
    elif factorise or cholesky.suits(block):
        options = cholesky.options(block, block.global_size)
    elif block.coarser is not None:
        is_solid = block.space.dofmap.bs > 1
        options = _around(ksp, block, *block.coarser(), is_solid, is_lean=is_solid)
    elif isinstance(block, HierarchicalBlock) and block.degree > 1 and block.labelled.dim == 3:
        options = _around_lowest_order(ksp, block)
    elif isinstance(norm, HdivNorm):
        options = _auxiliary(ksp, block, _hiptmair_xu(block, norm))
    elif isinstance(norm, HcurlNorm):
        options = _auxiliary(ksp, block, _hiptmair_xu_curl(block, norm), _sweeps(block))
    elif block.degree > 1:
        options = _around(ksp, block, *_linears(block), isinstance(norm, StrainNorm), strong)
    elif block.space.dofmap.bs == 1:
        options = multigrid.geometric(ksp, block, strong)
    elif isinstance(norm, StrainNorm):
        options = multigrid.elastic(block)
    else:
        options = multigrid.algebraic(strong=getattr(norm, "divergence", None) is not None)
    workspace.set_defaults(prefix, options)
    ksp.setFromOptions()
    ksp.setUp()
    cholesky.check(workspace, ksp)


class _Shell(NamedTuple):
    """A preconditioner that is a function of arrays, as PETSc calls it."""

    function: Inverse

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.function(x.array_r)


def use_function(ksp: PETSc.KSP, workspace: Workspace, function: Inverse) -> Mapping[str, object]:
    """Make a function of arrays a solver's preconditioner. It needs no options."""
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.PYTHON)
    pc.setPythonContext(_Shell(function))
    return {}


def _by_component(ksp: PETSc.KSP, block: Block, factorise: bool) -> Inverse:
    scalar = block.companion(("P", block.degree), block.norm)
    solve = inverse(f"{ksp.getOptionsPrefix()}component_", scalar, factorise)
    count = block.space.dofmap.bs
    return lambda b: np.column_stack([solve(b[i::count]) for i in range(count)]).ravel()


def _sum_of_inverses(ksp: PETSc.KSP, block: Block, norm: SumNorm) -> Inverse:
    """The dual of a sum of two spaces is the intersection of their duals."""
    prefix, linear = ksp.getOptionsPrefix(), block.companion(("P", 1), norm.smooth)
    plain = dataclasses.replace(block, norm=norm.rough)
    plain.adopt(block.matrix)
    rough = inverse(f"{prefix}rough_", plain)
    smooth = inverse(f"{prefix}smooth_", linear, cholesky.suits_test(linear))
    inclusion = embeddings.inclusion(linear, block)
    up, down = (block.workspace.product(inclusion, transposed) for transposed in (False, True))
    return lambda b: rough(b) + up(smooth(down(b)))


def _sweeps(block: Block) -> int:
    """Point smoothers weaken as the degree rises."""
    return 2 if block.degree > 2 else 1


def _linears(block: Block) -> tuple[Block, PETSc.Mat]:
    shape = block.space.value_shape
    linear = block.companion(("P", 1, shape) if shape else ("P", 1), block.norm)
    inclusion = embeddings.inclusion(linear, block)
    linear.adopt(block.workspace.keep(block.matrix.ptap(inclusion)))
    return linear, inclusion


def _around(
    ksp: PETSc.KSP,
    block: Block,
    lower: Block,
    inclusion: PETSc.Mat,
    bends: bool,
    strong: bool = False,
    is_lean: bool = False,
) -> Mapping[str, object]:
    """One level of a multigrid in the degree.

    Aggregates are poor at bending, so what `bends` has its lower degree factorised if it can be.
    A level that `is_lean` sweeps its large matrix once, and never copies it.
    """
    coarse = part(lower, bends and cholesky.suits_test(lower), strong)
    sweeps = 1 if is_lean else _sweeps(block)
    return multigrid.two_level(ksp, block, inclusion, coarse, sweeps, may_copy=not is_lean)


def _around_lowest_order(ksp: PETSc.KSP, block: HierarchicalBlock) -> Mapping[str, object]:
    """Three Chebyshev steps on a cycle that is too weak alone."""
    workspace = block.workspace
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.KSP)
    inner = workspace.keep(pc.getKSP())
    inner.setOperators(block.matrix)
    lowest = block.companion(("RT", 1), block.norm)
    cycle = multigrid.two_level(inner, block, embeddings.inclusion(lowest, block), part(lowest))
    steps = {
        "ksp_type": "chebyshev",
        "ksp_max_it": 3,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": "0,0.1,0,1.1",
        "ksp_chebyshev_esteig_steps": 6,
    }
    return {f"ksp_{name}": value for name, value in (cycle | steps).items()}


def _hiptmair_xu(block: Block, norm: HdivNorm) -> Corrections:
    """Hiptmair-Xu's auxiliary spaces for H(div): smooth vector fields, and curls of potentials."""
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
    return {**_axes(nodal, block), "curl": (potential, embeddings.curl(potential, block))}


def _hiptmair_xu_curl(block: Block, norm: HcurlNorm) -> Corrections:
    """The same for H(curl): smooth vector fields, and gradients."""
    labelled, degree = block.labelled, block.space.ufl_element().embedded_subdegree + 1
    value, curl = (scalar_weights(labelled, weight) for weight in (norm.value, norm.curl))
    nodal = block.companion(("P", 1), H1Norm(labelled.cellwise(curl), labelled.cellwise(value)))
    shift = labelled.cellwise(1e-10 * value / diameters(labelled.mesh) ** 2)  # As for H(div).
    potential = block.companion(("P", degree), H1Norm(norm.value, shift))
    return {**_axes(nodal, block), "gradient": (potential, embeddings.gradient(potential, block))}


def _axes(nodal: Block, block: Block) -> Corrections:
    return {
        axis: (nodal, matrix)
        for axis, matrix in zip("xyz", embeddings.components(nodal, block), strict=False)
    }


def _auxiliary(
    ksp: PETSc.KSP, block: Block, corrections: Corrections, sweeps: int = 1
) -> Mapping[str, object]:
    """Smooth, add up the corrections from the auxiliary spaces, and smooth again."""
    workspace = block.workspace
    parts = {name: part(auxiliary) for name, (auxiliary, _) in corrections.items()}
    coarse = side_by_side(workspace, f"{ksp.getOptionsPrefix()}mg_coarse_", parts)
    prolongation = workspace.nest([[matrix for _, matrix in corrections.values()]])
    options = multigrid.two_level(ksp, block, prolongation, coarse, sweeps)
    # In 3D the sweeps are most of the work, and the second direction saves no iterations.
    return multigrid.one_way(options) if block.labelled.dim == 3 and block.degree < 3 else options
