"""Problems with known solutions. Each function returns the problem and its solution."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .geometry.boxes import Boxes
from .geometry.polygon import Polygon
from .problems.elliptic import Problem

__all__ = ["l_shape"]


def l_shape(*, boxes: bool = False) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """The paper's example: Laplace's equation with u = r^(2/3) sin(2θ/3) on an L-shape.

    Args:
        boxes: Describe the domain as three squares, as the paper's adaptive rule does.
    """

    def exact(x: Tensor) -> Tensor:
        # Cut the angle in the missing quadrant, so that rounding on the boundary cannot cross it.
        theta = torch.atan2(-x[:, 0] - x[:, 1], x[:, 1] - x[:, 0]) + 0.75 * math.pi
        return x.norm(dim=1) ** (2 / 3) * torch.sin(2 / 3 * theta)

    if boxes:
        squares = Boxes([((0, 0), (1, 1)), ((-1, 0), (0, 1)), ((-1, -1), (0, 0))])
        return Problem(squares, dirichlet=exact), exact
    polygon = Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    return Problem(polygon, dirichlet=exact), exact
