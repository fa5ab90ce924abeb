"""The CAD model behind a domain: how far the first mesh is from it, and how to mesh it again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt


@dataclass(frozen=True, eq=False)
class CadModel[Meshed]:
    """What is known of a model from its first mesh. It is the same on all ranks.

    Attributes:
        corners: The vertices of the facets that lie on the model's faces and are off them by more
            than round-off, as (facets, dim, dim). They equal the mesh's to the last bit.
        gap: The vectors from those facets to the model, as (facets, nodes, dim), at the nodes of
            Basix's equispaced Lagrange element on their corners. The field is continuous, so it
            is tangential on a plane facet with a curved edge, and zero at the vertices.
        gap_degree: The degree of that element.
        order: The order of the cells, which is 1 if they are all straight.
        kinds: The kind of surface, or in 2D of curve, by the numbers of the faces that have one.
        mesher: Makes the domain that `remesh` returns.
    """

    corners: np.ndarray = field(repr=False)
    gap: np.ndarray = field(repr=False)
    gap_degree: int
    order: int
    kinds: Mapping[int, str] = field(repr=False)
    mesher: Callable[[np.ndarray, np.ndarray, int | None], Meshed] = field(repr=False)

    def remesh(
        self, points: npt.ArrayLike, sizes: npt.ArrayLike, order: int | None = None
    ) -> Meshed:
        """Another first mesh of the model, with the same numbers and names. Collective.

        Args:
            points: Where the cells must be smaller, as (points, dim). Those of all ranks count,
                and so do those of the calls that led to this mesh.
            sizes: Their largest size there, in Gmsh's sense: edges are about that long. At a
                distance d, a size s has grown to √(s² + d²).
            order: The order of the cells, if it is to change.

        Raises:
            ValueError: On all ranks, if no valid mesh is found.
        """
        points = np.asarray(points, dtype=float).reshape(-1, self.corners.shape[2])
        return self.mesher(points, np.broadcast_to(sizes, len(points)), order)
