"""What holds a body: its supports, its planes of symmetry, and the rigid motions that are left."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, hierarchy_of, shape_tolerance
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.forms.quadrature_values import on_sides
from qols_fenicsx.galerkin.weak_form import Dirichlet
from qols_fenicsx.geometry.keys import is_key
from qols_fenicsx.geometry.smooth_normals import smooth_normals
from qols_fenicsx.intervals import shown
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import gathered
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.quadrature.integrals import imbalances, is_nonzero, piece_integrals, touches

# Normals closer than this, in radians, belong to one plane; up to the second angle, to a curve.
_SAME, _BENT = 1e-4, 0.75
_USE_GALERKIN = "so leave formulation, test_spaces and test_meshes at their defaults."


def planes(keys: Any, keyword: str = "symmetry") -> dict | None:
    """The keys of `symmetry` or `sliding` as a condition."""
    if keys is None:
        return None
    if is_key(keys):
        return {keys: 0.0}
    if not isinstance(keys, (Sequence, set, np.ndarray)):
        raise TypeError(f"{keyword} must be a list of tags, names or predicates, not {keys!r}.")
    return dict.fromkeys(keys, 0.0)


def split_by_freedom(given: Datum, dim: int) -> tuple[Datum, Datum]:
    """A displacement as that which gives all components, and that which leaves some free.

    The latter becomes two rows: one for each component that is held, and their values.
    """

    def rows(datum: Datum) -> Datum:
        if not isinstance(datum, (tuple, list)) or all(entry is not None for entry in datum):
            return None
        if len(datum) != dim or all(entry is None for entry in datum):
            raise ValueError(
                f"displacement must have {dim} components, not all of them None, but is {datum!r}."
            )
        return [float(h is not None) for h in datum], [0.0 if h is None else h for h in datum]

    if not isinstance(given, Mapping):
        return (given, None) if rows(given) is None else (None, rows(given))
    partly = {key: rows(datum) for key, datum in given.items() if rows(datum) is not None}
    return {key: datum for key, datum in given.items() if key not in partly}, partly


def holding(hierarchy: Hierarchy, rollers: BoundaryField, component: int) -> BoundaryField:
    """Those of the rollers that hold this component."""
    each = (BoundaryField(rollers.mesh, (part,)) for part in rollers.parts)
    kept = (own for own in each if is_nonzero(hierarchy, own.map(lambda r: r[0, component])).any())
    return BoundaryField(rollers.mesh, tuple(own.parts[0] for own in kept))


def guides(
    domain: Domain, symmetry: BoundaryField, sliding: BoundaryField
) -> tuple[BoundaryField, BoundaryField]:
    """The facets with u·n = 0, as those that need no smoothed normal and those that do.

    A plane may run on into a curve, and so is smoothed with it.
    """
    hierarchy, none = hierarchy_of(domain), BoundaryField(domain.mesh)
    _check_plane(hierarchy, symmetry)
    _, doubt, edge = smooth_normals(hierarchy, sliding)
    if edge < _BENT and not hierarchy.labelled.is_curved:
        warnings.warn(
            f"sliding: facets that meet at {np.degrees(edge):.2g}° are taken for a real edge, "
            "which nothing slides across. For a curve, use curved cells or more facets.",
            RuntimeWarning,
            stacklevel=3,
        )
    return (none, symmetry | sliding) if doubt else (symmetry | sliding, none)


def supports(
    held: BoundaryField,
    symmetry: BoundaryField,
    normals: BoundaryField,
    rollers: BoundaryField | None = None,
) -> tuple[Dirichlet, ...]:
    """The Dirichlet conditions of a body. Rollers have the rows of `split_by_freedom`."""
    zero = ufl.zero(held.mesh.topology.dim)
    across = symmetry.map(lambda _: ufl.FacetNormal(held.mesh))
    across |= normals.map(lambda n: n / ufl.sqrt(ufl.dot(n, n)))
    return (
        *map(Dirichlet, held.parts),
        *(Dirichlet(p._replace(value=zero), ufl.outer(p.value, p.value)) for p in across.parts),
        *(
            Dirichlet(part._replace(value=part.value[1, :]), ufl.diag(part.value[0, :]))
            for part in (rollers.parts if rollers else ())
        ),
    )


def _check_plane(hierarchy: Hierarchy, symmetry: BoundaryField) -> None:
    """Raise unless each part consists of planes."""
    labelled = hierarchy.labelled
    for number, part in enumerate(symmetry.parts):
        normals = on_sides(labelled, ufl.FacetNormal(labelled.mesh), part.sides, 2)
        distinct = np.unique(normals.reshape(-1, labelled.dim).round(6), axis=0)
        normals = np.concatenate(gathered(labelled.comm, distinct[:: len(distinct) // 100 + 1]))
        angles = np.linalg.norm(normals[:, None] - normals, axis=2)
        if np.any((angles > _SAME) & (angles < _BENT)):
            raise ValueError(
                f"symmetry: the facets of entry {number} are curved, not plane. Use `sliding`."
            )


def check_functional(problem: Problem, degree: int, **features: bool) -> None:
    """Raise if a body has what only Galerkin's method carries, and say why that is not used."""
    features = {"a revolved domain": problem.domain.is_revolved, **features}
    if feature := next((name for name, is_there in features.items() if is_there), None):
        form = problem.error_control().weak_form
        assert form is not None
        is_low = form.constraint is not None and degree == 1
        why = form.obstacle or ("a pressure needs a degree of at least 2" if is_low else None)
        raise ValueError(
            f"The paper's functional cannot carry {feature}, "
            + (f"and Galerkin's method does not apply: {why}." if why else _USE_GALERKIN)
        )


@dataclass(frozen=True, eq=False)
class Motions:
    """The rigid motions that nothing prevents.

    Attributes:
        hierarchy: The mesh.
        centres: The centroid of each piece.
        free: As (pieces, motions, basis), orthonormal combinations of the translations and of the
            rotations about the centroid. A row is zero where a piece has fewer.
    """

    hierarchy: Hierarchy
    centres: np.ndarray
    free: np.ndarray

    @classmethod
    def left_by(
        cls,
        domain: Domain,
        conditions: Sequence[Dirichlet],
        sliding: BoundaryField,
        springs: BoundaryField | None = None,
    ) -> "Motions":
        """The motions that keep to some conditions, and that stretch no spring.

        They may cross the sliding faces by as much as the normal is in doubt.
        """
        hierarchy, mesh, dim = hierarchy_of(domain), domain.mesh, domain.mesh.topology.dim
        held = BoundaryField(mesh, tuple(part for part, Q in conditions if Q is None))
        partly = tuple(part._replace(value=Q) for part, Q in conditions if Q is not None)
        is_held, size = touches(hierarchy, held), dim * (dim + 1) // 2
        if springs:
            is_held |= is_nonzero(hierarchy, springs)
        if is_held.all():
            return cls(hierarchy, np.zeros((len(is_held), dim)), np.zeros((len(is_held), 0, size)))
        moments = piece_integrals(hierarchy, ufl.as_vector([1, *ufl.SpatialCoordinate(mesh)]), 4)
        centres = moments[:, 1:] / moments[:, :1]
        gram = np.zeros((len(is_held), size, size))
        if partly:
            basis = _basis(hierarchy, centres)
            crossing = BoundaryField(mesh, partly).map(lambda Q: basis * Q * basis.T)
            gram = piece_integrals(hierarchy, crossing, 2)
        if domain.is_revolved:
            # Any motion but that along the axis stretches the hoops.
            gram = gram * np.diag([0, 1, 0]) + np.diag([1, 0, 1]) * hierarchy.length_scale
        values, vectors = np.linalg.eigh(gram)
        slack = 1e-10 * values[:, -1:]
        if sliding:
            sizes = piece_integrals(hierarchy, sliding.map(lambda _: basis * basis.T), 2)
            doubt = smooth_normals(hierarchy, sliding).doubt
            slack = slack + doubt**2 * np.einsum("pik,pij,pjk->pk", vectors, sizes, vectors)
        is_free = (values <= slack) & ~is_held[:, None]
        free = vectors.swapaxes(1, 2) * is_free[..., None]
        return cls(hierarchy, centres, free[:, is_free.any(axis=0)])

    def fields(self) -> list[Expr]:
        """The motions, each on all pieces at once."""
        labelled, rows = self.hierarchy.labelled, self.free[self.hierarchy.pieces].swapaxes(0, 1)
        basis = _basis(self.hierarchy, self.centres) if len(rows) else None
        return [ufl.dot(labelled.cellwise(row), basis) for row in rows]

    def check_balance(self, domain: Domain, force: Expr, loads: BoundaryField) -> None:
        """Raise if a force and some loads on the boundary drive one of the motions."""
        sizes = ufl.sqrt(force**2), loads.map(lambda t: ufl.sqrt(t**2))
        share = shape_tolerance(domain) if self.free.size else 0
        works = np.zeros(self.free.shape[:2])
        for i, motion in enumerate(self.fields()):
            terms = [ufl.dot(force, motion), loads.map(partial(ufl.dot, motion))]
            works[:, i] = imbalances(self.hierarchy, terms, *sizes, share=share)
        if works.any():
            piece = int(np.argmax(np.abs(works).max(axis=1)))
            raise ValueError(
                f"Nothing prevents {self.describe(piece, works[piece] @ self.free[piece])}, "
                "and the force, traction and pressure drive it. Give a displacement, a spring or a "
                "symmetry."
            )

    def describe(self, piece: int, motion: np.ndarray) -> str:
        """A combination of the basis, in words."""
        dim = self.centres.shape[1]
        motion = motion / np.linalg.norm(motion)
        shift, spin = motion[:dim], motion[dim:] / self.hierarchy.length_scale
        if np.linalg.norm(motion[dim:]) < 0.5:
            return f"a translation along {shown(shift / np.linalg.norm(shift), 1e-6, 3)}"
        axis = spin if dim == 3 else np.array([0, 0, *spin])
        offset = np.cross(axis, np.pad(shift, (0, 3 - dim)))[:dim] / (axis @ axis)
        point = shown(self.centres[piece] + offset, 1e-6 * self.hierarchy.length_scale, 3)
        if dim == 2:
            return f"a rotation about {point}"
        along = shown(axis / np.linalg.norm(axis), 1e-6, 3)
        return f"a rotation about the axis {along} through {point}"


def _basis(hierarchy: Hierarchy, centres: np.ndarray) -> Expr:
    """The translations and the rotations as the rows of a matrix, all of size about one."""
    labelled = hierarchy.labelled
    x = ufl.SpatialCoordinate(labelled.mesh) - labelled.cellwise(centres[hierarchy.pieces])
    x = x / Constant(labelled.mesh, np.float64(hierarchy.length_scale))
    units = [ufl.as_vector(unit) for unit in np.eye(labelled.dim)]
    turns = [ufl.perp(x)] if labelled.dim == 2 else [ufl.cross(unit, x) for unit in units]
    return ufl.as_matrix([list(row) for row in (*units, *turns)])
