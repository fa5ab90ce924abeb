"""Reading `contact`: the joints across which u jumps, with their conductances."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.quadrature_values import on_sides
from qols_fenicsx.geometry.keys import is_material
from qols_fenicsx.geometry.selection import describe, select_interface, select_sides
from qols_fenicsx.parallel import anywhere, collectively
from qols_fenicsx.problems.data import parts_of
from qols_fenicsx.problems.expressions import Datum, Reader

_KEYS = "a tag or group name of interior facets, or a pair of materials"


def read_contact(
    domain: Domain, reader: Reader, given: Datum, conditions: Mapping[str, BoundaryField]
) -> BoundaryField:
    """The conductances as a field on interior facets, on which none of the `conditions` lies."""
    labelled = labelled_of(domain)
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"contact must be a dict of conductances by {_KEYS}, not {given!r}.")
    parts: list[Part] = []
    claims = {keyword: field.sides for keyword, field in conditions.items()}
    for key, datum in (given or {}).items():
        sides, name = _select(domain, key), f"contact on {describe(key)}"
        for other, taken in claims.items():
            if anywhere(labelled.comm, np.isin(sides, taken)):
                raise ValueError(f"Two conditions meet on one facet: {other}, and {name}.")
        claims[name] = sides
        parts += parts_of(labelled, sides, partial(reader.expression, name, datum, [()]))
    return BoundaryField(domain.mesh, tuple(parts))


def check_conductances(domain: Domain, contact: BoundaryField) -> None:
    """Raise unless they are positive."""
    labelled = labelled_of(domain)
    for sides, value, _ in contact.parts:
        values = on_sides(labelled, value, sides, 4)
        with collectively(labelled.comm):
            if np.any(bad := values <= 0):
                centre = labelled.side_points(sides)[np.argwhere(bad)[0, 0]].mean(axis=0)
                raise ValueError(
                    f"contact must be positive, but is {values[bad][0]:g} near "
                    f"{centre[: labelled.dim].tolist()}. For a joint that insulates, give a small "
                    "conductance, such as 1e-8 times the diffusion over the part's length."
                )


def _select(domain: Domain, key: Any) -> np.ndarray:
    labelled = labelled_of(domain)
    if isinstance(key, tuple):
        return np.union1d(*select_interface(domain, "contact", key))
    if not is_material(key):
        raise TypeError(f"contact: a key must be {_KEYS}, not {key!r}.")
    sides = select_sides(domain, "contact", key)
    if anywhere(labelled.comm, np.isin(sides, labelled.boundary)):
        raise ValueError(
            f"contact: {describe(key)} has facets on the boundary, where u has no other side. "
            "Use robin there, or key the joint by its pair of materials."
        )
    return sides
