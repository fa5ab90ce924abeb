"""From where a part is seen, and how it fills its view."""

import itertools
from typing import Any

import numpy as np

from qols_fenicsx.plot.surfaces import Surface

FRONT, ABOVE = np.array([1.0, 0.7, 0.55]), np.array([0, 0, 1.0])


def facing(outside: Surface, point: np.ndarray, depth: float) -> np.ndarray:
    """The first mirror image of `FRONT` from which a point shows, or else `FRONT`.

    It counts as showing if it lies less than `depth` below the surface.
    """
    corners = outside.points[outside.pieces] - point
    for z, y, x in itertools.product((1, -1), repeat=3):
        direction = FRONT * (x, y, z)
        seen = corners @ frame_of(direction).T
        u, v = seen[..., 0], seen[..., 1]
        weights = np.cross(u, v)
        around = (weights >= 0).all(axis=1) | (weights <= 0).all(axis=1)
        around &= weights.any(axis=1)
        heights = (weights * seen[..., 2])[around].sum(axis=1) / weights[around].sum(axis=1)
        if heights.max(initial=0) < depth:
            return direction
    return FRONT


def pixel_size(points: np.ndarray, direction: np.ndarray, size: tuple[int, int]) -> float:
    """The length of a pixel at which the points just fill a view of this size."""
    return np.max(np.ptp(points @ frame_of(direction)[:2].T, axis=0) / size)


def aim(scene: Any, points: np.ndarray, direction: np.ndarray, height: float) -> None:
    """Centre the points' outline in a view that is so high. They lie in a box of unit size."""
    frame = frame_of(direction)
    seen = points @ frame.T
    centre = (seen.min(axis=0) + seen.max(axis=0)) / 2 @ frame
    scene.camera_position = [centre + 4 * frame[2], centre, frame[1]]
    scene.camera.parallel_projection, scene.camera.parallel_scale = True, height / 2
    scene.reset_camera_clipping_range()


def frame_of(direction: np.ndarray) -> np.ndarray:
    """The unit vectors to the right, upwards and towards the camera."""
    right = np.cross((0, 0, 1) if direction[:2].any() else (0, 1, 0), direction)
    frame = np.array([right, np.cross(direction, right), direction])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)
