"""Basix's elements as plain data, and back."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from ufl import AbstractFiniteElement

type Description = dict[str, Any]


def described(element: AbstractFiniteElement) -> Description:
    """What JSON can hold of an element, which is enough to make it again."""
    if element.is_mixed:
        return {"kind": "mixed", "parts": [described(part) for part in element.sub_elements]}
    if element.sub_elements:
        return {
            "kind": "blocked",
            "part": described(element.sub_elements[0]),
            "shape": element.reference_value_shape,
            "is_symmetric": element.is_symmetric,
        }
    if element.is_real:
        return {"kind": "real"}
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        degree = element.degree
        return {"kind": "quadrature", "points": points, "weights": weights, "degree": degree}
    inner = element.basix_element
    if element.is_custom_element:
        return {
            "kind": "custom",
            "shape": inner.value_shape,
            "span": inner.wcoeffs,
            "points": [[_flat(points) for points in entities] for entities in inner.x],
            "weights": [[_flat(weights) for weights in entities] for entities in inner.M],
            "derivatives": inner.interpolation_nderivs,
            "map": inner.map_type.name,
            "sobolev_space": inner.sobolev_space.name,
            "discontinuous": inner.discontinuous,
            "degrees": [inner.embedded_subdegree, inner.embedded_superdegree],
            "polyset": inner.polyset_type.name,
        }
    return {
        "kind": "family",
        "family": inner.family.name,
        "degree": inner.degree,
        "lagrange_variant": inner.lagrange_variant.name,
        "dpc_variant": inner.dpc_variant.name,
        "discontinuous": inner.discontinuous,
        "dof_ordering": inner.dof_ordering,
    }


def made(data: Description, cell: basix.CellType) -> AbstractFiniteElement:
    """The element of a description."""
    match data["kind"]:
        case "mixed":
            return basix.ufl.mixed_element([made(part, cell) for part in data["parts"]])
        case "blocked":
            part, symmetry = made(data["part"], cell), data["is_symmetric"] or None
            return basix.ufl.blocked_element(part, tuple(data["shape"]), symmetry)
        case "real":
            return basix.ufl.real_element(cell)
        case "quadrature":
            points, weights = np.array(data["points"]), np.array(data["weights"])
            return basix.ufl.quadrature_element(
                cell, degree=data["degree"], points=points, weights=weights
            )
        case "custom":
            return basix.ufl.custom_element(
                cell,
                data["shape"],
                np.array(data["span"]),
                [[np.reshape(*points) for points in entities] for entities in data["points"]],
                [[np.reshape(*weights) for weights in entities] for entities in data["weights"]],
                data["derivatives"],
                basix.MapType[data["map"]],
                basix.SobolevSpace[data["sobolev_space"]],
                data["discontinuous"],
                *data["degrees"],
                basix.PolysetType[data["polyset"]],
            )
    element = basix.create_element(
        basix.ElementFamily[data["family"]],
        cell,
        data["degree"],
        basix.LagrangeVariant[data["lagrange_variant"]],
        basix.DPCVariant[data["dpc_variant"]],
        data["discontinuous"],
        data["dof_ordering"] or None,
    )
    return basix.ufl.wrap_element(element)


def _flat(array: np.ndarray) -> list:
    """Entries and shape, since nested lists lose the shape of an empty array."""
    return [array.ravel(), array.shape]
