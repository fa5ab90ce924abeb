"""Multigrid cycles, composed of PETSc's own parts so that no Python runs in them."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.field_splits import Preconditioned
from qols_fenicsx.mesh.nested_spaces import coarsenings
from qols_fenicsx.parallel import total_count
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block

# A level of this size is factorised in less time than further levels take to make.
_COARSEST = 1000


def _gauss_seidel(sweeps: int = 1) -> dict[str, object]:
    """Symmetric sweeps within each rank, on the way down and on the way up."""
    return {
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": sweeps,
        "mg_levels_pc_type": "sor",
    }


def algebraic(strong: bool = False) -> dict[str, object]:
    """The options of GAMG. A strong cycle has smaller aggregates, and sweeps twice."""
    options = {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 300,
        "pc_gamg_esteig_ksp_max_it": 4,
    }
    if strong:
        options["pc_gamg_aggressive_coarsening"] = 0
    return options | _gauss_seidel(2 if strong else 1)


def elastic(block: Block) -> dict[str, object]:
    """Tell GAMG that rigid motions have little energy, and return its options."""
    workspace, dim = block.workspace, block.labelled.dim
    x = block.space.tabulate_dof_coordinates()[:, :dim].ravel()[block.free]
    coordinates = workspace.keep(
        PETSc.Vec().createWithArray(x, (len(x), None), dim, workspace.comm)
    )
    block.matrix.setBlockSize(dim)
    block.matrix.setNearNullSpace(workspace.keep(PETSc.NullSpace().createRigidBody(coordinates)))
    # A small aggregate has fewer unknowns than motions. Only Jacobi copes with its zero rows.
    smoother = {"mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}
    coarsest = {"mg_coarse_pc_type": "redundant", "mg_coarse_redundant_pc_type": "svd"}
    return (
        algebraic()
        | smoother
        | coarsest
        | {"mg_levels_ksp_max_it": 3, "pc_gamg_threshold": 0, "pc_gamg_coarse_eq_limit": 100}
    )


def geometric(ksp: PETSc.KSP, block: Block, strong: bool) -> dict[str, object]:
    """Give a scalar P1 block the levels of its mesh's bisections, and return their options.

    GAMG goes on from where those end, unless that level is small enough to factorise.
    """
    if block.space.ufl_element().discontinuous:
        return algebraic(strong)  # It is cut at joints, of which the bisections know nothing.
    workspace = block.workspace
    key = (block.labelled, id(block.clamped))
    if key not in workspace.shared:
        workspace.shared[key] = _prolongations(block)
    if not (prolongations := workspace.shared[key]):
        return algebraic(strong)
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(len(prolongations) + 1)
    for level, matrix in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(level, matrix)
    size = prolongations[-1].getSize()[1]
    is_small = size <= cholesky.limit(block.labelled.dim)
    coarsest = cholesky.options(block, size) if is_small else algebraic(strong)
    options = {f"mg_coarse_{name}": value for name, value in coarsest.items()}
    return {"pc_mg_galerkin": "both", **options, **_gauss_seidel()}


def _prolongations(block: Block) -> list[PETSc.Mat]:
    matrices = []
    enough = int(min(_COARSEST, cholesky.limit(block.labelled.dim)))
    for ends, width in coarsenings(block.labelled, block.free, enough):
        rows = np.broadcast_to(np.arange(len(ends))[:, None], ends.shape)[ends >= 0]
        shape = (len(ends), total_count(block.workspace.comm, width))
        matrix = sparse.csr_array((np.full(len(rows), 0.5), (rows, ends[ends >= 0])), shape=shape)
        matrices.append(block.workspace.from_rows(matrix, width))
    return matrices


def two_level(
    ksp: PETSc.KSP,
    block: Block,
    prolongation: PETSc.Mat,
    coarse: Preconditioned,
    sweeps: int = 1,
    may_copy: bool = True,
) -> dict[str, object]:
    """Smooth, correct in another space, and smooth again. Returns the smoother's options.

    On several ranks the sweeps must be damped: in a copy of the matrix if it `may_copy`, and
    otherwise by an estimate of their largest eigenvalue.
    """
    workspace = block.workspace
    pc = workspace.keep(ksp.getPC())
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, prolongation)
    solver = workspace.keep(pc.getMGCoarseSolve())
    solver.setOperators(coarse.matrix)
    coarse.precondition(solver)
    options = _gauss_seidel(sweeps)
    if workspace.comm.size > 1 and not may_copy:
        options["mg_levels_ksp_type"] = "chebyshev"
        options["mg_levels_ksp_chebyshev_esteig"] = "0,0.5,0,1.1"
        options["mg_levels_ksp_chebyshev_esteig_steps"] = 6
    elif workspace.comm.size > 1:
        smoother = workspace.keep(pc.getMGSmoother(1))
        smoother.setOperators(block.matrix, _damped(workspace, block.matrix))
        # At a scale of exactly one, PETSc would take the residual of the damped matrix.
        options["mg_levels_ksp_richardson_scale"] = 0.999
    return options


def one_way(options: Mapping[str, object]) -> dict[str, object]:
    """A smoother's options, with forward sweeps on the way down and backward ones on the way up."""
    up = {name.replace("mg_levels_", "mg_levels_up_"): value for name, value in options.items()}
    directions = {
        "mg_levels_pc_sor_local_forward": True,
        "mg_levels_up_pc_sor_local_backward": True,
    }
    return {"pc_mg_distinct_smoothup": True, **options, **up, **directions}


def _damped(workspace: Workspace, matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix with half the size of each row's entries on other ranks added to its diagonal.

    Gauss-Seidel sweeps within each rank then converge, however many ranks meet (Baker, Falgout,
    Kolev and Yang, SIAM J. Sci. Comput. 33, 2011).
    """
    first, end = matrix.getOwnershipRange()
    sums = np.zeros(end - first)
    for row in _coupled_rows(workspace, matrix):
        columns, values = matrix.getRow(first + row)
        sums[row] = np.abs(values[(columns < first) | (columns >= end)]).sum()
    damped = workspace.keep(matrix.copy())
    damped.setDiagonal(workspace.vector(sums / 2), PETSc.InsertMode.ADD_VALUES)
    return damped


def _coupled_rows(workspace: Workspace, matrix: PETSc.Mat) -> np.ndarray:
    """The local rows with entries on other ranks, which petsc4py shows only through products."""
    own = workspace.keep(matrix.getDiagonalBlock())
    x, y = map(workspace.keep, matrix.createVecs())
    x_own, y_own = map(workspace.keep, own.createVecs())
    x.array[:] = x_own.array[:] = np.random.default_rng(0).uniform(1, 2, x.getLocalSize())
    matrix.mult(x, y)
    own.mult(x_own, y_own)
    return np.flatnonzero(y.array_r != y_own.array_r)
