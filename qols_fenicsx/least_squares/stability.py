"""A numerical check of the inf-sup condition on a test space (paper, §2.2)."""

import dataclasses
from typing import Any

from petsc4py import PETSc

import basix.ufl
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from scipy.sparse.linalg import splu

from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.functional import LeastSquares, terms_of
from qols_fenicsx.least_squares.terms import DualResidual, Terms, TraceResidual
from qols_fenicsx.parallel import gathered
from qols_fenicsx.petsc import Workspace

_MOST_UNKNOWNS = 4000


def inf_sup(
    functional: LeastSquares,
    *,
    coarsen: bool = True,
    reduce: bool = False,
    extra_degree: int = 2,
    minimal: bool = False,
) -> dict[str, float]:
    """For each residual in a dual norm, the least share of it that its test space sees.

    That is the minimum, over the trial functions, of the discrete dual norm divided by the dual
    norm over a richer space: one of higher degree on the trial mesh. A stable test space keeps
    this away from zero under refinement. The eigenvalue problem is dense, so use small meshes.

    Args:
        functional: The functional, as `problem.least_squares` returns it.
        coarsen: Whether the test spaces of traces live on the boundary-coarsened meshes.
        reduce: Whether to take the test spaces of `test_spaces="reduced"`.
        extra_degree: By how much the richer space's degree is higher.
        minimal: Whether to take those of `test_spaces="minimal"`. They are stable only together,
            so the result has one constant, under "all".
    """
    terms = terms_of(functional)
    duals = {name: _richer(residual, extra_degree) for name, residual in terms.duals.items()}
    whole = _dual_grams(dataclasses.replace(terms, duals=duals), False, False)
    if minimal:
        cores = {
            name: dataclasses.replace(residual, degree=residual.core, core=None)
            for name, residual in terms.duals.items()
            if isinstance(residual, DualResidual) and residual.core
        }
        seen = _dual_grams(
            dataclasses.replace(terms, duals={**terms.duals, **cores}), coarsen, True
        )
        seen, whole = ({"all": np.sum(list(grams.values()), axis=0)} for grams in (seen, whole))
    else:
        seen = _dual_grams(terms, coarsen, reduce)
    constants = {}
    for name in seen:
        # Trial functions without a residual do not count.
        values, vectors = scipy.linalg.eigh(whole[name])
        kept = values > 1e-11 * values.max(initial=0)
        basis = vectors[:, kept] / np.sqrt(values[kept])
        ratios = np.linalg.eigvalsh(basis.T @ seen[name] @ basis)
        constants[name] = float(np.sqrt(max(ratios.min(initial=1), 0)))
    return constants


def _richer(residual: DualResidual | TraceResidual, extra: int) -> DualResidual | TraceResidual:
    if isinstance(residual, DualResidual) and residual.element is not None:
        return dataclasses.replace(residual, element=_raised(residual.element, extra))
    return dataclasses.replace(residual, degree=residual.degree + extra)


def _raised(element: Any, extra: int) -> ufl.AbstractFiniteElement:
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(part, extra) for part in element.sub_elements])
    return basix.ufl.element(
        element.element_family,
        element.cell_type,
        element.degree + extra,
        discontinuous=element.discontinuous,
        shape=element.reference_value_shape if element.sub_elements else None,
    )


def _dual_grams(terms: Terms, coarsen: bool, reduce: bool) -> dict[str, np.ndarray]:
    """Each residual's matrix Bᵀ M⁻¹ B, for trial basis functions of norm one."""
    workspace = Workspace(terms.hierarchy.labelled.comm)
    try:
        discrete = Discretisation(terms, workspace, coarsen, reduce, {})
        system = discrete.system
        if (size := sum(block.global_size for block in system.trials.values())) > _MOST_UNKNOWNS:
            raise ValueError(f"inf_sup takes up to {_MOST_UNKNOWNS} unknowns, not {size}.")
        scale = (
            np.concatenate([_whole(b.matrix).diagonal() for b in system.trials.values()]) ** -0.5
        )
        grams = {name: np.zeros((size, size)) for name in discrete.norms}
        for name, norm in discrete.norms.items():
            for row, block in norm.blocks.items():
                gram = _whole(block.matrix)
                for extension in (e for e in norm.extensions.values() if e.row == row):
                    traces, energy = _whole(extension.traces), _whole(extension.block.matrix)
                    gram = scipy.sparse.block_array([[gram, traces], [traces.T, -energy]]).tocsc()
                columns = [_whole(system.entry(row, column)) for column in system.trials]
                coupling = scipy.sparse.hstack(columns, format="csc")
                coupling.resize(gram.shape[0], size)
                used = np.flatnonzero(np.diff(coupling.indptr))
                dense = coupling[:, used].toarray() * scale[used]
                grams[name][np.ix_(used, used)] += dense.T @ splu(gram).solve(dense)
        return grams
    finally:
        workspace.close()


def _whole(matrix: PETSc.Mat) -> scipy.sparse.csc_array:
    starts, columns, values = matrix.getValuesCSR()
    shape = (len(starts) - 1, matrix.getSize()[1])
    mine = scipy.sparse.csr_array((values, columns, starts), shape=shape)
    return scipy.sparse.vstack(gathered(matrix.comm.tompi4py(), mine), format="csc")
