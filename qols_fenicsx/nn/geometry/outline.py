"""The boundary of a plane domain, as chains of sides."""

import math

import torch

from .patches import Patches, cross
from .shape import Shape


class Outline:
    """The faces of a plane domain, each directed so that the domain is on its left.

    Attributes:
        sides: In the order of the faces. Vertex i is where side i starts.
        previous: For each vertex, the side that ends there.
        angles: The interior angle at each vertex.
    """

    def __init__(self, shape: Shape) -> None:
        origins, edges = shape.faces.origins, shape.faces.edges[:, 0]
        backward = (cross(shape.normals, edges) < 0)[:, None]
        origins, edges = origins + backward * edges, torch.where(backward, -edges, edges)
        self.shape, self.normals, self.sides = (
            shape,
            shape.normals,
            Patches(origins, edges[:, None]),
        )
        # Where boxes touch in a point, two sides end there. The one at the least angle is ours.
        apart = (origins[:, None] - origins - edges).norm(dim=2) > 1e-11
        angles = math.pi - torch.atan2(cross(edges, edges[:, None]), edges @ edges.T)
        self.angles, self.previous = angles.masked_fill(apart, math.inf).min(1)
