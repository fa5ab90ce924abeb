"""When a matrix is factorised, and how.

There is one rule. Nested dissection of n unknowns costs each of them about √n in 2D and n in 3D,
while an iteration's cost for each is constant. So a factorisation pays up to a size, which follows
from its *worth*: the cost of doing without it, in solves by multigrid for a Laplacian.
"""

import math

from mpi4py import MPI
from petsc4py import PETSc

import ufl

from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells
from qols_fenicsx.parallel import total_count
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block

# The measured sizes, by dimension, at which a Laplacian's factors cost as much as its multigrid.
_BREAK_EVEN = {2: 10_000, 3: 3_000}
# Beyond these sizes the factors take several gigabytes, whatever they are worth.
_LARGEST = {2: 3_000_000, 3: 1_000_000}

NETWORK = 2  # A network between cells has few entries in a row, and no geometric levels.
_HDIV = 2.5  # A divergence or a curl needs a cycle in each auxiliary space.
_ELASTIC = 13  # Aggregates are poor at bending.
_STIFF = 15  # Cycles cannot see stiff residuals, and need several times the iterations.
_TEST = 27  # Exact test blocks are eliminated, which shortens the whole iteration.
_LINEAR_TEST = 100  # Piecewise linears fill in less, too.
_FLOW = 50  # MINRES needs a hundred iterations and more for a velocity with its pressure.
RESCUE = 100  # An iteration that has proved slow may go on for thousands of steps.

# A mesh with so few cells for each boundary facet is thin, and factorises like a surface.
_THIN = 6
# A wall has about 1.5 cells for each facet of its boundary, for each cell across it.
_SHEET = 3
# The cycles of a solid cope with this aspect ratio.
_TOO_FLAT = 25.0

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


def limit(dim: int, worth: float = 1) -> float:
    """The size up to which a factorisation of this worth pays."""
    return min(_BREAK_EVEN[dim] * worth ** (2 if dim == 2 else 1), _LARGEST[dim])


def pays_with_mumps(size: int, dim: int, worth: float) -> bool:
    """Whether a factorisation pays that is too large, or too indefinite, for PETSc's own."""
    return HAS_MUMPS and size <= limit(dim, worth)


def suits(block: Block) -> bool:
    """Whether a block is best preconditioned by its factorisation: it is small, or cycles fail."""
    if block.coarser is not None and block.space.dofmap.bs > 1:
        is_small = block.global_size <= limit(block.labelled.dim, _ELASTIC)
        return is_small or (_is_affordable(block) and has_flat_cells(block.labelled, _TOO_FLAT))
    return _is_small(block) or _is_needed(block)


def suits_test(block: Block) -> bool:
    """Whether a test block is worth its factorisation."""
    return not block.has_cycle or _is_small(block) or _is_affordable(block)


def suits_stiff(block: Block) -> bool:
    """Whether an unknown is worth a factorisation together with its stiff residuals."""
    return _is_needed(block) or pays_with_mumps(block.global_size, block.labelled.dim, _STIFF)


def suits_saddle_point(block: Block) -> bool:
    """Whether a velocity is worth a factorisation together with its pressure."""
    size, dim = block.global_size, block.labelled.dim
    return pays_with_mumps(size, dim, _FLOW) or (HAS_MUMPS and suits(block))


def is_sheet(block: Block) -> bool:
    """Whether it is a solid of thin walls, which factorises like a surface while cycles stall."""
    labelled = block.labelled
    if labelled.dim < 3 or block.coarser is None or block.space.dofmap.bs == 1:
        return False
    is_thin = labelled.num_cells <= _SHEET * total_count(labelled.comm, len(labelled.boundary))
    is_affordable = pays_with_mumps(block.global_size, 3, RESCUE)
    return is_thin and is_affordable and has_flat_cells(labelled)


def _is_small(block: Block) -> bool:
    is_plain = getattr(block.norm, "divergence", getattr(block.norm, "curl", None)) is None
    worth = 1 if is_plain else _HDIV
    return block.global_size <= limit(block.labelled.dim, worth) * block.space.dofmap.bs


def _is_needed(block: Block) -> bool:
    """Point smoothers fail on flat cells."""
    return _is_affordable(block) and has_flat_cells(block.labelled)


def _is_affordable(block: Block) -> bool:
    labelled = block.labelled
    is_thin = labelled.num_cells <= _THIN * total_count(labelled.comm, len(labelled.boundary))
    is_linear = block.degree == 1 and block.space.ufl_element().sobolev_space == ufl.H1
    worth = math.inf if is_thin else _LINEAR_TEST if is_linear else _TEST
    return pays_with_mumps(block.global_size, labelled.dim, worth)


def ordering(block: Block) -> dict[str, object]:
    """The option that gives MUMPS the best order of elimination for a block."""
    is_large = block.labelled.dim == 3 and block.degree > 2 and block.global_size > _DISSECT_FROM
    return {"mat_mumps_icntl_7": _METIS if is_large else _MINIMUM_FILL_ORDERING}


def options(block: Block, size: int) -> dict[str, object]:
    """The options that factorise a matrix of this size on the block's mesh."""
    # PETSc's own factors are slower to make but quicker to apply, which wins on one rank in 2D.
    is_alone = block.labelled.dim == 2 and block.workspace.comm.size == 1
    if HAS_MUMPS and size > limit(block.labelled.dim) * (3 if is_alone else 1):
        return {
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            **ordering(block),
            # On several ranks MUMPS shares out work as it goes, and can exceed its own estimate.
            "mat_mumps_icntl_14": 20 if block.workspace.comm.size == 1 else 200,
        }
    return on_each_rank(block.workspace.comm)


def on_each_rank(comm: MPI.Comm) -> dict[str, object]:
    """The options by which each rank factorises a whole small matrix, which spares messages."""
    own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if comm.size == 1:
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
