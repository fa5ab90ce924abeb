"""One preconditioner for each norm, composed of PETSc's own so that no Python runs in them."""

from collections.abc import Mapping
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.solvers import maps
from qols_fenicsx.solvers.blocks import Block
from qols_fenicsx.solvers.hierarchical import HierarchicalBlock
from qols_fenicsx.solvers.norms import H1Norm, HdivNorm, L2Norm, Weight, scalar_weights, weighted
from qols_fenicsx.solvers.petsc import Workspace

# Up to these sizes, by dimension, a Cholesky factorisation costs less than multigrid.
FACTORISE_UP_TO = {2: 20_000, 3: 4_000}
# The same for norms with a divergence term, whose cycles cost more.
FACTORISE_HDIV_UP_TO = {2: 45_000, 3: 8_000}

# Point smoothers weaken as the degree rises.
_STRONG_SMOOTHER = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2}
_AMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_esteig_ksp_max_it": 4,
    # Gauss-Seidel forwards on the way down and backwards on the way up.
    "pc_mg_distinct_smoothup": None,
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_pc_sor_local_backward": None,
    **{
        f"mg_levels_{way}{name}": value
        for way in ("", "up_")
        for name, value in {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}.items()
    },
}
_STRONG_AMG = {
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_max_it": 2,
    "mg_levels_up_ksp_max_it": 2,
}


@dataclass(frozen=True, eq=False)
class _CurlSeminorm:
    """The seminorm of the vector potentials of divergence-free fields in 3D."""

    weight: Weight
    shift: Weight

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        return factor * weighted(self.weight, ufl.curl(u), ufl.curl(v)) * ufl.dx


def block_diagonal(workspace: Workspace, ksp: PETSc.KSP, fields: Mapping[str, Block]) -> None:
    """Give a solver an additive field split. Its preconditioning matrix must be `gram(fields)`."""
    pc = workspace.keep(ksp.getPC())
    if len(fields) == 1:
        # PETSc's field split needs two fields.
        ((name, block),) = fields.items()
        pc.setType(PETSc.PC.Type.KSP)
        part = workspace.keep(pc.getKSP())
        part.setOptionsPrefix(f"{ksp.getOptionsPrefix()}fieldsplit_{name}_")
        part.setOperators(block.matrix)
        part.setType(PETSc.KSP.Type.PREONLY)
        precondition(part, block)
        ksp.setFromOptions()
        return
    pc.setType(PETSc.PC.Type.FIELDSPLIT)
    pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    matrix = [workspace.keep(operator) for operator in ksp.getOperators()][1]
    rows, columns = matrix.getNestISs()
    for index_set in (*rows, *columns):
        workspace.keep(index_set)
    pc.setFieldSplitIS(*zip(fields, rows, strict=True))
    ksp.setFromOptions()
    pc.setUp()
    done: dict[Block, PETSc.PC] = {}
    for part, block in zip(pc.getFieldSplitSubKSP(), fields.values(), strict=True):
        workspace.keep(part)
        if block in done:
            part.setPC(done[block])
        else:
            precondition(part, block)
            done[block] = workspace.keep(part.getPC())


def gram(workspace: Workspace, fields: Mapping[str, Block]) -> PETSc.Mat:
    """The block diagonal matrix of the fields' norms."""
    if len(fields) == 1:
        return next(iter(fields.values())).matrix
    return workspace.nest(
        [[block.matrix if i == j else None for j in fields] for i, block in fields.items()]
    )


def precondition(ksp: PETSc.KSP, block: Block) -> None:
    """Set a solver's preconditioner to an approximate inverse of the block's Gram matrix."""
    workspace, prefix, norm = block.workspace, ksp.getOptionsPrefix(), block.norm
    options: Mapping[str, object] = {}
    has_divergence = getattr(norm, "divergence", None) is not None
    limits = FACTORISE_HDIV_UP_TO if has_divergence else FACTORISE_UP_TO
    if workspace.is_given(prefix + "pc_type"):
        pass
    elif isinstance(norm, L2Norm):
        options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 0}
    elif isinstance(norm, _CurlSeminorm):
        nodal = block.companion(("P", 1), H1Norm(_scalar(block, norm.weight), norm.shift))
        if block.degree > 1:
            workspace.set_defaults(prefix, _STRONG_SMOOTHER)
        _two_level(ksp, block, _axes(nodal, block))
    elif block.global_size <= limits[block.labelled.dim] * block.space.dofmap.bs:
        options = _cholesky(workspace)
    elif (
        isinstance(block, HierarchicalBlock)
        and block.degree > 1
        and (block.reduced or block.labelled.dim == 3)
    ):
        lowest = block.companion(("RT", 1), norm)
        _two_level(
            _accelerated(ksp, block), block, {"lowest": (lowest, maps.inclusion(lowest, block))}
        )
    elif isinstance(norm, HdivNorm):
        _two_level(ksp, block, _hiptmair_xu(block, norm))
    elif block.degree > 1:
        shape = block.space.value_shape
        linear = block.companion(("P", 1, shape) if shape else ("P", 1), norm)
        if block.degree > 2:
            workspace.set_defaults(prefix, _STRONG_SMOOTHER)
        _two_level(ksp, block, {"linear": (linear, maps.inclusion(linear, block))})
    else:
        options = _AMG | (_STRONG_AMG if has_divergence else {})
    workspace.set_defaults(prefix, options)
    ksp.setFromOptions()
    ksp.setUp()


def _cholesky(workspace: Workspace) -> dict[str, object]:
    """Each rank factorises the whole of a small block, which spares most of the messages."""
    options = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if workspace.comm.size == 1:
        return options
    return {"pc_type": "redundant"} | {f"redundant_{k}": value for k, value in options.items()}


def _smoother(workspace: Workspace) -> dict[str, object]:
    """One symmetric Gauss-Seidel sweep within each rank.

    On several ranks that overshoots at the interfaces. A Chebyshev step finds the damping from an
    estimate of the largest eigenvalue.
    """
    return {
        "mg_levels_ksp_type": "richardson" if workspace.comm.size == 1 else "chebyshev",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    }


Corrections = dict[str, tuple[Block, PETSc.Mat]]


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
        potential = block.companion(("N1curl", block.degree), _CurlSeminorm(norm.value, shift))
    return {**_axes(nodal, block), "curl": (potential, maps.curl(potential, block))}


def _axes(nodal: Block, block: Block) -> Corrections:
    return {
        axis: (nodal, matrix)
        for axis, matrix in zip("xyz", maps.components(nodal, block), strict=False)
    }


def _scalar(block: Block, weight: Weight) -> Weight:
    return block.labelled.cellwise(scalar_weights(block.labelled, weight))


def _accelerated(ksp: PETSc.KSP, block: Block) -> PETSc.KSP:
    """Put three Chebyshev steps around a weak cycle, and return the solver that holds the cycle."""
    workspace = block.workspace
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.KSP)
    inner = workspace.keep(pc.getKSP())
    inner.setOperators(block.matrix)
    options = {
        "ksp_type": "chebyshev",
        "ksp_max_it": 3,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": "0,0.1,0,1.1",
        "ksp_chebyshev_esteig_steps": 6,
    }
    workspace.set_defaults(inner.getOptionsPrefix(), options)
    return inner


def _two_level(ksp: PETSc.KSP, block: Block, corrections: Corrections) -> None:
    """Smooth, add up the corrections from the auxiliary spaces, and smooth again."""
    workspace = block.workspace
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(2)
    workspace.set_defaults(ksp.getOptionsPrefix(), _smoother(workspace))
    coarse = workspace.keep(pc.getMGCoarseSolve())
    fields = {name: auxiliary for name, (auxiliary, _) in corrections.items()}
    prolongations = [matrix for _, matrix in corrections.values()]
    if len(prolongations) == 1:
        (auxiliary,) = fields.values()
        pc.setMGInterpolation(1, prolongations[0])
        coarse.setOperators(auxiliary.matrix)
        precondition(coarse, auxiliary)
    else:
        pc.setMGInterpolation(1, workspace.nest([prolongations]))
        coarse.setOperators(gram(workspace, fields))
        block_diagonal(workspace, coarse, fields)
    ksp.setFromOptions()
