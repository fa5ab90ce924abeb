"""The tagged cell or facet that is nearest to a point, on straight or curved cells."""

import warnings

import numpy as np
import numpy.typing as npt
from dolfinx import mesh as dmesh

from qols_fenicsx.geometry.tag_sizes import owned_simplices
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.point_search import distances
from qols_fenicsx.parallel import collectively, largest


def nearest_tag(
    labelled: LabelledMesh, tags: dmesh.MeshTags, point: npt.ArrayLike, length_scale: float
) -> int:
    """The tag of the nearest entity, or the least of several that are as near. Collective."""
    with collectively(labelled.comm):
        x = _checked(point, labelled.dim)
    cells, vertices, values = owned_simplices(labelled, tags)
    found = distances(labelled.mesh, x, cells, vertices)
    least = -largest(labelled.comm, -found)
    if least == np.inf:
        raise ValueError("The domain's tags are empty.")
    if least > 2 * np.sqrt(labelled.dim) * length_scale:
        warnings.warn(
            f"The point {x.tolist()} is {least:.3g} away from the domain, which is only "
            f"{2 * length_scale:.3g} long. Is it in the domain's units (millimetres for STEP)?",
            stacklevel=3,
        )
    is_nearest = found <= least + 1e-12 * (length_scale + np.abs(x).max())
    return int(-largest(labelled.comm, -values[is_nearest].astype(float)))


def _checked(point: npt.ArrayLike, dim: int) -> np.ndarray:
    try:
        x = np.asarray(point, dtype=float)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.shape not in ((dim,), (3,)) or not np.isfinite(x).all():
        raise ValueError(f"point must be {dim} finite coordinates, not {point!r}.")
    return x[:dim]
