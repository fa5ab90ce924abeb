"""Turning what users give as coefficients and boundary conditions into checked UFL."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import combinations, product

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.quadrature_values import on_cells, on_sides
from qols_fenicsx.geometry.selection import describe, describe_cells, select_cells, select_sides
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points
from qols_fenicsx.parallel import anywhere, collectively, largest
from qols_fenicsx.problems.expressions import Datum, Reader, Shape, is_numeric, needs_distinct_cells
from qols_fenicsx.problems.totals import DistributedLoad, Total, is_total
from qols_fenicsx.quadrature.integrals import Term


def coefficient(
    domain: Domain, reader: Reader, keyword: str, datum: Datum, shapes: Sequence[Shape]
) -> Expr:
    """A datum, or a dict of data by material, as one expression with one of these shapes."""
    labelled = labelled_of(domain)
    if is_total(keyword, datum):
        everywhere = labelled.cellwise(np.ones(len(labelled.names)))
        return _distributed(domain, reader, keyword, datum, shapes, everywhere)
    if not isinstance(datum, Mapping):
        return reader.expression(keyword, datum, shapes)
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

    if totals := [key for key in keys if is_total(keyword, datum[key])]:
        others = {**datum, **dict.fromkeys(totals, np.zeros(shapes[0]))}
        result = coefficient(domain, reader, keyword, others, shapes)
        for key in totals:
            region, name = labelled.cellwise(material == keys.index(key)), f"{keyword}[{key!r}]"
            result += region * _distributed(domain, reader, name, datum[key], shapes, region)
        return result

    values = [reader.expression(f"{keyword}[{k!r}]", datum[k], shapes) for k in keys]
    shape = max(value.ufl_shape for value in values)
    values = [v if v.ufl_shape == shape else v * ufl.Identity(shape[0]) for v in values]
    if all(is_numeric(value) for value in datum.values()):
        arrays = [np.asarray(value, dtype=np.float64) for value in datum.values()]
        table = np.array([a if a.shape == shape else a * np.eye(shape[0]) for a in arrays])
        return labelled.cellwise(table[material])
    # A conditional, unlike a sum, keeps one material's singularity out of the others.
    number, result = labelled.cellwise(material), values[0]
    for i, value in enumerate(values[1:]):
        result = ufl.conditional(ufl.gt(number, i + 0.5), value, result)
    return result


def boundary_conditions(
    domain: Domain,
    reader: Reader,
    conditions: Mapping[str, tuple[Datum, Shape]],
    interior: Collection[str],
    additive: Collection[str] = (),
) -> dict[str, BoundaryField]:
    """Conditions by keyword as fields. A bare datum takes the boundary that keys leave.

    Those with a keyword in `interior` may also lie on interior facets. The fields do not overlap,
    except for those of two keywords in `additive`.
    """
    labelled = labelled_of(domain)
    mesh, boundary = labelled.mesh, labelled.boundary
    parts: dict[str, list[Part]] = {keyword: [] for keyword in conditions}
    claims: list[tuple[str, str, np.ndarray]] = []

    def clash(first: str, second: str) -> bool:
        return first == second or first not in additive or second not in additive

    def read(keyword: str, name: str, datum: Datum, sides: np.ndarray) -> list[Part]:
        shapes = [conditions[keyword][1]]
        if not is_total(keyword, datum):
            return parts_of(labelled, sides, partial(reader.expression, name, datum, shapes))
        region = BoundaryField(mesh, tuple(parts_of(labelled, sides, lambda _: ufl.as_ufl(1.0))))
        if not region:
            raise ValueError(f"{name}: there are no facets over which to spread the total.")
        density = _distributed(domain, reader, name, datum, shapes, region)
        return list(region.map(lambda _: density).parts)

    for keyword, (data, _) in conditions.items():
        for key, datum in data.items() if isinstance(data, Mapping) else ():
            sides, name = select_sides(domain, keyword, key), f"{keyword} on {describe(key)}"
            with collectively(mesh.comm):
                for other, claim, taken in claims:
                    if clash(keyword, other) and np.isin(sides, taken).any():
                        raise ValueError(f"Two conditions meet on one facet: {claim}, and {name}.")
                if keyword not in interior and not np.isin(sides, boundary).all():
                    raise ValueError(
                        f"{keyword}: {describe(key)} has interior facets, but this condition "
                        "belongs on the boundary. Give those facets a tag of their own."
                    )
            claims.append((keyword, name, sides))
            parts[keyword] += read(keyword, name, datum, sides)

    bare = [k for k, (d, _) in conditions.items() if d is not None and not isinstance(d, Mapping)]
    if any(clash(*pair) for pair in combinations(bare, 2)):
        raise ValueError(
            f"{' and '.join(bare)} both claim the rest of the boundary. "
            "Key all but one by tag, name or predicate."
        )
    rest = np.setdiff1d(boundary, np.concatenate([boundary[:0], *(c[2] for c in claims)]))
    for keyword in bare:
        datum, shape = conditions[keyword]
        if anywhere(mesh.comm, len(rest) > 0) or isinstance(datum, Total):
            parts[keyword] += read(keyword, keyword, datum, rest)
        else:
            # It is not needed, but a mistake in it is still one.
            reader.expression(keyword, datum, [shape], boundary)
    return {keyword: BoundaryField(mesh, tuple(found)) for keyword, found in parts.items()}


def _distributed(
    domain: Domain, reader: Reader, name: str, given: Total, shapes: Sequence[Shape], region: Term
) -> Expr:
    """The density of a total. A plain tuple of its Constants follows the mesh with the problem."""
    load = DistributedLoad.read(domain, reader, name, given, shapes, region)
    reader.totals.append(tuple(load))
    return load.density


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


def parts_of(
    labelled: LabelledMesh, sides: np.ndarray, read: Callable[[np.ndarray], Expr]
) -> list[Part]:
    """A datum on some sides, as parts that lie either on the boundary or inside."""
    value, is_inside = read(sides), ~np.isin(sides, labelled.boundary)
    # The number of earlier sides of the same cell. A refinement keeps such sides in distinct cells.
    cells = labelled.cells_of(sides)
    layers = (np.arange(len(sides)) - np.searchsorted(cells, cells)) * needs_distinct_cells(value)
    parts = []
    for inside, layer in product((False, True), range(int(largest(labelled.comm, layers)) + 1)):
        chosen = (is_inside == inside) & (layers == layer)
        if anywhere(labelled.comm, chosen):
            is_cut = needs_distinct_cells(value) and anywhere(labelled.comm, ~chosen)
            parts.append(Part(sides[chosen], read(sides[chosen]) if is_cut else value, inside))
    return parts
