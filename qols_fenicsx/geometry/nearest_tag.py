"""The tagged cell or facet that is nearest to a point, on straight or curved cells."""

import warnings
from itertools import combinations

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from qols_fenicsx.geometry.tag_sizes import owned_simplices
from qols_fenicsx.mesh.curved_cells import map_element, map_nodes
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import collectively, largest

# A curved cell stays within this share of its size from the box around its nodes.
_BULGE = 0.25
_STEPS = 24


def nearest_tag(
    labelled: LabelledMesh, tags: dmesh.MeshTags, point: npt.ArrayLike, length_scale: float
) -> int:
    """The tag of the nearest entity, or the least of several that are as near. Collective."""
    with collectively(labelled.comm):
        x = _checked(point, labelled.dim)
    cells, vertices, values = owned_simplices(labelled, tags)
    element, nodes = map_element(labelled.mesh), map_nodes(labelled.mesh)[cells] - x
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    sizes = np.linalg.norm(high - low, axis=1)
    at_least = np.linalg.norm(np.clip(0, low, high), axis=1) - _BULGE * sizes
    at_most = np.linalg.norm(nodes[np.arange(len(cells)), vertices[:, 0]], axis=1)
    near = np.flatnonzero(at_least <= at_most.min(initial=np.inf))
    nodes, corners = nodes[near], np.eye(labelled.dim + 1)[vertices[near], 1:]

    # Gauss-Newton: the nearest point of the tangent simplex is the next guess.
    guesses, distances = corners.mean(axis=1), np.full(len(near), np.inf)
    for step in range((_STEPS if labelled.is_curved else 2) if len(near) else 0):
        table = element.tabulate(1, guesses)[..., 0]
        place, *tangents = np.einsum("dcn,cni->dci", table, nodes)
        distances = np.minimum(distances, np.linalg.norm(place, axis=1))
        flat = place[:, None] + (corners - guesses[:, None]) @ np.stack(tangents, axis=1)
        # Far from a convex face, full steps would swing to and fro.
        damping = min(1, 2 / (step + 1)) if step > 3 else 1
        guesses += damping * (np.einsum("cv,cvi->ci", _nearest_weights(flat), corners) - guesses)
    least = -largest(labelled.comm, -distances)
    if least == np.inf:
        raise ValueError("The domain's tags are empty.")
    if least > 2 * np.sqrt(labelled.dim) * length_scale:
        warnings.warn(
            f"The point {x.tolist()} is {least:.3g} away from the domain, which is only "
            f"{2 * length_scale:.3g} long. Is it in the domain's units (millimetres for STEP)?",
            stacklevel=3,
        )
    slack = 1e-12 * (sizes[near] + np.abs(x).max())
    return int(-largest(labelled.comm, -values[near][distances <= least + slack].astype(float)))


def _checked(point: npt.ArrayLike, dim: int) -> np.ndarray:
    try:
        x = np.asarray(point, dtype=float)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.shape not in ((dim,), (3,)) or not np.isfinite(x).all():
        raise ValueError(f"point must be {dim} finite coordinates, not {point!r}.")
    return x[:dim]


def _nearest_weights(corners: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each straight simplex's nearest point to the origin."""
    count, width = corners.shape[:2]
    best, least = np.zeros((count, width)), np.full(count, np.inf)
    for size in range(1, width + 1):
        for first, *rest in combinations(range(width), size):
            weights = np.zeros((count, width))
            if rest:
                spans = corners[:, rest] - corners[:, first, None]
                weights[:, rest] = -(corners[:, first, None] @ np.linalg.pinv(spans))[:, 0]
            weights[:, first] = 1 - weights.sum(axis=1)
            distances = np.linalg.norm(np.einsum("cv,cvi->ci", weights, corners), axis=1)
            is_better = (weights >= 0).all(axis=1) & (distances < least)
            best[is_better], least[is_better] = weights[is_better], distances[is_better]
    return best
