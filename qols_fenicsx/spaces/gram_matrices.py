"""Gram matrices from integrals on the reference cell, for weights that are constant on each cell.

A cell's matrix is then a combination of a few fixed ones. That is several times quicker than
quadrature on each cell, and skips the basis functions that a space leaves out.
"""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.forms.compilation import varies
from qols_fenicsx.forms.quadrature_values import cell_means
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.reference import cofactors, curl, orientations, transformed
from qols_fenicsx.petsc import Entries
from qols_fenicsx.spaces.norms import CurlSeminorm, H1Norm, HdivNorm, Norm, Weight

# The entries of all cells are held at once. Larger elements may have only so many on a rank.
_SMALL_ELEMENT = 20
_MOST_ENTRIES = 6e7


def applies(space: fem.FunctionSpace, norm: Norm) -> bool:
    """Whether `entries` gives this norm's matrix exactly, and is worth it."""
    if space.ufl_element().is_mixed:
        return False
    sobolev = space.ufl_element().sobolev_space
    match norm:
        case H1Norm(divergence=None) if sobolev == ufl.H1 and not norm.boundary:
            weights = [norm.gradient, 0 if norm.value is None else norm.value]
        case HdivNorm() if sobolev == ufl.HDiv:
            weights = [norm.value, norm.divergence]
        case CurlSeminorm():
            weights = [norm.weight]
        case _:
            return False
    mesh, size = space.mesh, space.element.space_dimension
    cells = mesh.topology.index_map(mesh.topology.dim).size_global / mesh.comm.size
    fits = size <= _SMALL_ELEMENT or cells * size**2 <= _MOST_ENTRIES
    is_plain = space.dofmap.bs == 1 and fits
    return is_plain and not any(varies(ufl.as_ufl(weight)) for weight in weights)


def entries(
    labelled: LabelledMesh, space: fem.FunctionSpace, norm: Norm, numbers: np.ndarray
) -> Iterator[Entries]:
    """The entries of the owned cells' matrices.

    Args:
        labelled: The mesh.
        space: The space.
        norm: Its norm.
        numbers: The global unknown of each basis function of each cell, or -1 to leave it out.
    """
    element, weights = space.element, factors(labelled, norm)
    reference = integrals(space.ufl_element())[: len(weights)]
    kinds = orientations(space, np.arange(len(numbers)))
    # Cells with one orientation and the same functions left out share their reference matrices.
    groups = kinds.astype(np.uint64)
    cells, local = np.nonzero(numbers < 0)
    np.add.at(groups, cells, bisection_rule.mix(local))
    order = np.argsort(groups, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ():
        kept = np.flatnonzero(numbers[alike[0]] >= 0)
        identity = np.eye(element.space_dimension)[None]
        turn = transformed(element.T_apply, identity, kinds[alike[:1]])[0, kept]
        values = weights[:, alike].T @ (turn @ reference @ turn.T).reshape(len(reference), -1)
        own = numbers[alike][:, kept]
        yield np.repeat(own, len(kept)), np.tile(own, len(kept)).ravel(), values.ravel()


@cache
def integrals(element: ufl.AbstractFiniteElement) -> np.ndarray:
    """The reference matrices: one for each pair of components of a vector, then a scalar's.

    The two are the gradient and the value in H¹, and the value and the divergence in H(div). In
    H(curl) there is only the curl.
    """
    basis = element.basix_element
    points, weights = basix.make_quadrature(basis.cell_type, 2 * basis.embedded_superdegree)
    values, *derivatives = basis.tabulate(1, points)
    if element.sobolev_space == ufl.H1:
        vector, scalars = np.concatenate(derivatives, axis=2), [values[..., 0]]
    elif element.sobolev_space == ufl.HDiv:
        divergence = np.sum([d[..., i] for i, d in enumerate(derivatives)], axis=0)
        vector, scalars = values, [np.where(np.abs(divergence) > 1e-9, divergence, 0)]
    else:
        vector, scalars = curl(derivatives), []
    pairs = np.einsum("p,pia,pjb->abij", weights, vector, vector)
    return np.array([*np.concatenate(pairs), *((weights * s.T) @ s for s in scalars)])


def factors(labelled: LabelledMesh, norm: Norm) -> np.ndarray:
    """The factor of each reference matrix, as (matrices, cells)."""
    jacobians = labelled.jacobians
    adjugates = cofactors(jacobians)
    volumes = np.abs(np.einsum("in,in->n", jacobians[:, 0], adjugates[:, 0]))

    def means(weight: Weight) -> np.ndarray:
        return np.moveaxis(cell_means(labelled, ufl.as_ufl(weight)), 0, -1)

    def metric(weight: Weight, push: np.ndarray) -> np.ndarray:
        w = means(weight)
        pushed = push * w if w.ndim == 1 else np.einsum("ijn,ian->jan", w, push)
        return np.einsum("ibn,ian->abn", pushed, push).reshape(labelled.dim**2, -1) / volumes

    if isinstance(norm, H1Norm):
        value = [] if norm.value is None else [means(norm.value) * volumes]
        return np.vstack([metric(norm.gradient, adjugates), *value])
    if isinstance(norm, HdivNorm):
        return np.vstack([metric(norm.value, jacobians), means(norm.divergence) / volumes])
    assert isinstance(norm, CurlSeminorm)
    return metric(norm.weight, jacobians)
