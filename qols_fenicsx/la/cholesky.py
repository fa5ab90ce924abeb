"""When a block is factorised, and how."""

from petsc4py import PETSc

import ufl

from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells
from qols_fenicsx.parallel import total_count
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block

# Up to these sizes, by dimension, a factorisation costs less than multigrid.
UP_TO = {2: 10_000, 3: 3_000}
# The same for norms with a divergence term, whose cycles cost more.
HDIV_UP_TO = {2: 45_000, 3: 8_000}
# A test block is worth more, since its unknowns can then be eliminated. In 3D this holds on thin
# meshes only, such as the boundary-coarsened ones: they factorise like surfaces.
TESTS_UP_TO = {2: 3_000_000, 3: 1_000_000}
_THIN_CELLS_PER_BOUNDARY_FACET = 6
# On other meshes a share of the limit holds, which is larger for the sparse piecewise linears.
_LINEAR_SHARE, _BULKY_SHARE = 0.3, 0.08
# Cycles cannot see stiff residuals, and need several times the iterations.
STIFF_UP_TO = {2: 3_000_000, 3: 40_000}
# The same for the stiffness matrix of a solid, whose cycles cope with this aspect ratio.
ELASTIC_UP_TO, _TOO_FLAT = {2: 1_000_000, 3: 40_000}, 25.0
# MINRES needs a hundred iterations and more for a flow.
SADDLE_POINT_UP_TO = {2: 3_000_000, 3: 150_000}

# Below these sizes each rank factorises the whole block, which spares most of the messages.
_MUMPS_FROM = {2: 10_000, 3: 3_000}
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
_MINIMUM_FILL_ORDERING, _METIS = 2, 5
# From this size on, at a high degree in 3D, nested dissection saves more time than it takes.
_DISSECT_FROM = 15_000
# A matrix of two definite blocks has an LDLᵀ factorisation in any order, without pivoting.
QUASI_DEFINITE = {
    "mat_mumps_icntl_7": _MINIMUM_FILL_ORDERING,
    "mat_mumps_icntl_12": 1,
    "mat_mumps_cntl_1": 0,
}


def suits(block: Block) -> bool:
    """Whether a block is best preconditioned by its factorisation: it is small, or cycles fail."""
    if block.coarser is not None and block.space.dofmap.bs > 1:
        is_small = block.global_size <= ELASTIC_UP_TO[block.labelled.dim]
        return is_small or (_is_affordable(block) and has_flat_cells(block.labelled, _TOO_FLAT))
    return _is_small(block) or (_is_affordable(block) and has_flat_cells(block.labelled))


def suits_test(block: Block) -> bool:
    """Whether a test block is worth its factorisation."""
    return _is_small(block) or _is_affordable(block)


def suits_stiff(block: Block) -> bool:
    """Whether an unknown is worth a factorisation together with its stiff residuals."""
    labelled = block.labelled
    is_needed = has_flat_cells(labelled) and _is_affordable(block)
    return is_needed or (HAS_MUMPS and block.global_size <= STIFF_UP_TO[labelled.dim])


def suits_saddle_point(block: Block) -> bool:
    """Whether a velocity is worth a factorisation together with its pressure."""
    return block.global_size <= SADDLE_POINT_UP_TO[block.labelled.dim] or suits(block)


def ordering(block: Block) -> dict[str, object]:
    """The option that gives MUMPS the best order of elimination for a block."""
    is_large = block.labelled.dim == 3 and block.degree > 2 and block.global_size > _DISSECT_FROM
    return {"mat_mumps_icntl_7": _METIS if is_large else _MINIMUM_FILL_ORDERING}


def _is_small(block: Block) -> bool:
    limits = UP_TO if getattr(block.norm, "divergence", None) is None else HDIV_UP_TO
    return block.global_size <= limits[block.labelled.dim] * block.space.dofmap.bs


def _is_affordable(block: Block) -> bool:
    labelled = block.labelled
    facets = total_count(labelled.comm, len(labelled.boundary))
    thin = labelled.dim == 2 or labelled.num_cells <= _THIN_CELLS_PER_BOUNDARY_FACET * facets
    is_linear = block.degree == 1 and block.space.ufl_element().sobolev_space == ufl.H1
    share = 1 if thin else _LINEAR_SHARE if is_linear else _BULKY_SHARE
    return HAS_MUMPS and block.global_size <= share * TESTS_UP_TO[labelled.dim]


def options(block: Block, size: int) -> dict[str, object]:
    """The options that factorise a matrix of this size on the block's mesh."""
    # PETSc's own factors are slower to make but quicker to apply, which wins on one rank in 2D.
    is_alone = block.labelled.dim == 2 and block.workspace.comm.size == 1
    if HAS_MUMPS and size > _MUMPS_FROM[block.labelled.dim] * (3 if is_alone else 1):
        return {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            **ordering(block),
            # On several ranks MUMPS shares out work as it goes, and can exceed its own estimate.
            "mat_mumps_icntl_14": 20 if block.workspace.comm.size == 1 else 200,
        }
    own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if block.workspace.comm.size == 1:
        return own
    return {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in own.items()}


def failure(workspace: Workspace, ksp: PETSc.KSP) -> int:
    """The code with which MUMPS failed in the set-up of this solver, on all ranks; or zero."""
    pc = workspace.keep(ksp.getPC())
    if pc.getFactorSolverType() != "mumps" or not pc.getFailedReason():
        return 0
    return workspace.keep(pc.getFactorMatrix()).getMumpsInfog(1)


def check(workspace: Workspace, ksp: PETSc.KSP) -> None:
    """Raise if MUMPS failed on a block of the preconditioner."""
    if code := failure(workspace, ksp):
        option = ksp.getOptionsPrefix().removeprefix(workspace.prefix)
        raise ConvergenceError(
            f"MUMPS could not factorise a block of the preconditioner: INFOG(1) = {code}. At -10 "
            f'its norm is no norm; at -9 raise "{option}mat_mumps_icntl_14" in petsc_options; at '
            "-13 or -19 memory ran out."
        )
