"""Turning what users give as coefficients and boundary conditions into checked UFL."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.domains.selection import describe, describe_cells, select_cells, select_sides
from qols_fenicsx.forms.boundary import BoundaryField, Part
from qols_fenicsx.forms.carrying import linked
from qols_fenicsx.forms.compiling import Constant, check_mesh_of
from qols_fenicsx.forms.sampling import on_cells, on_sides
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.parallel import anywhere, collectively

Shape = tuple[int, ...]
# A number, a sequence or array, a UFL expression, or a callable from the coordinate to those.
Datum = Any


def coefficient(domain: Domain, keyword: str, datum: Datum, shapes: Sequence[Shape]) -> Expr:
    """A datum, or a dict of data by material, as one expression with one of these shapes."""
    if not isinstance(datum, Mapping):
        return _expression(domain.mesh, keyword, datum, shapes)
    labelled = labelled_of(domain)
    keys, material = list(datum), np.full(len(labelled.names), -1)
    for i, key in enumerate(keys):
        cells = select_cells(domain, keyword, key)
        with collectively(labelled.comm):
            if (other := material[cells].max(initial=-1)) >= 0:
                raise ValueError(
                    f"{keyword}: {describe(keys[other])} and {describe(key)} share cells."
                )
        material[cells] = i
    if anywhere(labelled.comm, material < 0):
        raise ValueError(f"{keyword} has no value for {describe_cells(domain, material < 0)}.")

    values = [_expression(domain.mesh, f"{keyword}[{k!r}]", datum[k], shapes) for k in keys]
    shape = max(value.ufl_shape for value in values)
    values = [v if v.ufl_shape == shape else v * ufl.Identity(shape[0]) for v in values]
    if all(_is_numeric(value) for value in datum.values()):
        arrays = [np.asarray(value, dtype=np.float64) for value in datum.values()]
        table = np.array([a if a.shape == shape else a * np.eye(shape[0]) for a in arrays])
        return labelled.cellwise(table[material])
    # A conditional, unlike a sum, keeps one material's singularity out of the others.
    number, result = labelled.cellwise(material), values[0]
    for i, value in enumerate(values[1:]):
        result = ufl.conditional(ufl.gt(number, i + 0.5), value, result)
    return result


def boundary_conditions(
    domain: Domain, conditions: Mapping[str, tuple[Datum, Shape]], interior: Collection[str]
) -> dict[str, BoundaryField]:
    """Conditions by keyword as fields that do not overlap. A bare datum takes the rest.

    Those with a keyword in `interior` may also lie on interior facets.
    """
    labelled = labelled_of(domain)
    mesh, boundary = labelled.mesh, labelled.boundary
    parts: dict[str, list[Part]] = {keyword: [] for keyword in conditions}
    claims: list[str] = []
    claim = np.full(labelled.names.size, -1)
    for keyword, (data, shape) in conditions.items():
        for key, datum in data.items() if isinstance(data, Mapping) else ():
            sides = select_sides(domain, keyword, key)
            claims.append(f"{keyword} on {describe(key)}")
            is_inside = ~np.isin(sides, boundary)
            with collectively(mesh.comm):
                if (other := claim[sides].max(initial=-1)) >= 0:
                    raise ValueError(
                        f"Two conditions meet on one facet: {claims[other]}, and {claims[-1]}."
                    )
                if is_inside.any() and keyword not in interior:
                    raise ValueError(
                        f"{keyword}: {describe(key)} has interior facets, but this condition "
                        "belongs on the boundary. Give those facets a tag of their own."
                    )
            claim[sides] = len(claims) - 1
            value = _expression(mesh, claims[-1], datum, [shape])
            for inside in (False, True):
                if anywhere(mesh.comm, is_inside == inside):
                    parts[keyword].append(Part(sides[is_inside == inside], value, inside))

    bare = [k for k, (d, _) in conditions.items() if d is not None and not isinstance(d, Mapping)]
    if len(bare) > 1:
        raise ValueError(
            f"{' and '.join(bare)} both claim the rest of the boundary. "
            "Key all but one by tag, name or predicate."
        )
    for keyword in bare:
        datum, shape = conditions[keyword]
        value, rest = _expression(mesh, keyword, datum, [shape]), boundary[claim[boundary] < 0]
        if anywhere(mesh.comm, len(rest) > 0):
            parts[keyword].append(Part(rest, value))
    return {keyword: BoundaryField(mesh, tuple(found)) for keyword, found in parts.items()}


def check_finite(domain: Domain, keyword: str, datum: Expr | BoundaryField) -> None:
    """Raise if a datum is infinite or undefined at a quadrature point."""
    labelled = labelled_of(domain)
    samples: list[tuple[np.ndarray, np.ndarray | None]]
    if isinstance(datum, BoundaryField):
        samples = [
            (on_sides(labelled, value, sides, 4), labelled.side_points(sides))
            for sides, value, _ in datum.parts
        ]
    else:
        samples = [(on_cells(labelled, datum), None)]
    with collectively(labelled.comm):
        for values, points in samples:
            if not np.isfinite(values).all():
                points = cell_points(labelled.mesh) if points is None else points
                centre = points[np.argwhere(~np.isfinite(values))[0, 0]].mean(axis=0)
                raise ValueError(f"{keyword} is not finite near {centre[: labelled.dim].tolist()}.")


def _is_numeric(datum: Datum) -> bool:
    if isinstance(datum, (tuple, list)):
        return all(map(_is_numeric, datum))
    return not isinstance(datum, Expr) and np.asarray(datum).dtype.kind in "iuf"


def _expression(mesh: dmesh.Mesh, keyword: str, datum: Datum, shapes: Sequence[Shape]) -> Expr:
    with collectively(mesh.comm):
        expression = _to_ufl(mesh, keyword, datum)
        if expression.ufl_shape not in shapes or expression.ufl_free_indices:
            wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(f"{keyword} must be {wanted}, not of shape {expression.ufl_shape}.")
    return expression


def _to_ufl(mesh: dmesh.Mesh, keyword: str, datum: Datum) -> Expr:
    """Numbers become Constants, so that a changed number compiles nothing."""
    if isinstance(datum, Expr):
        constants = {}
        for terminal in traverse_unique_terminals(datum):
            if isinstance(terminal, (fem.Constant, fem.Function)):
                if terminal.dtype != np.float64:
                    raise ValueError(f"{keyword} has {terminal.dtype} values; float64 is needed.")
                if isinstance(terminal, fem.Constant):
                    constants[terminal] = linked(terminal, mesh)
            elif isinstance(terminal, (ufl.classes.FormArgument, ufl.classes.ComplexValue)):
                raise ValueError(f"{keyword} must have real values, but contains {terminal}.")
        datum = ufl.replace(datum, constants) if constants else datum
        check_mesh_of(keyword, datum, mesh)
        return datum
    if callable(datum):
        try:
            return _to_ufl(mesh, keyword, datum(ufl.SpatialCoordinate(mesh)))
        except Exception as error:
            error.add_note(f"{keyword}: a callable gets the UFL coordinate, not a NumPy array.")
            raise
    if isinstance(datum, (tuple, list)) or (isinstance(datum, np.ndarray) and datum.ndim):
        entries = [_to_ufl(mesh, keyword, entry) for entry in datum]
        if len({entry.ufl_shape for entry in entries}) != 1:
            raise ValueError(f"{keyword} must have entries, all of one shape.")
        return ufl.as_tensor(entries)
    if not _is_numeric(datum):
        raise TypeError(
            f"{keyword} must be a real number, an array, a UFL expression or a callable of the "
            f"coordinate, not {datum!r}."
        )
    if not np.isfinite(datum):
        raise ValueError(f"{keyword} is not finite: {datum}.")
    return Constant(mesh, np.float64(datum))
