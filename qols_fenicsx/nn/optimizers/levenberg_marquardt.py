"""Levenberg-Marquardt steps, on points that are redrawn for each.

The minimum lies at the end of a long, curved valley, and it is the curvature that limits a step.
So the damping draws a step towards the last one, not towards zero, and the step is bent back into
the valley: by geodesic acceleration, and then by corrections that reuse the factorised matrix.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..geometry.shape import coordinates
from ..quadrature.corners import CornerGrading
from ..residuals import jacobian
from ..residuals.blocks import Array, Block, combine, evaluate
from ..residuals.boundaries import PanelBoundary, SampledBoundary
from ..residuals.residual import Residual
from ..settings import check_positive
from .player import flatten

_WINDOW = 20  # steps between two looks at the progress
_DIFFERENCE_STEP = 0.1  # of a step, at which the curvature of R along it is measured
_MOMENTUM = 0.9  # the part of the last step that the damping draws towards
_CORRECTIONS = 3  # at most, of one step
_TRIES = 20  # dampings tried in one step


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Settings of the Gauss-Newton optimiser.

    Attributes:
        points: Interior points in the first steps. Their number grows when progress slows.
            Outside the plane, each kind of boundary gets as many.
        max_points: The most that it grows to.
        corner_inputs: Give the default network r^½ and x r^-½ about each singular corner and
            edge as extra inputs. Ignored for pinn, which does worse with them.
        singular_vertices: Vertices where the data make the solution singular. Those where
            the geometry or a change of boundary condition does are found without help.
        adapt_test_space: Halve the boundary panels on which the test space misses the residual.
            Only in the plane.
        penalty: The weight α of the boundary term in pinn and wan.
    """

    points: int = 1000
    max_points: int = 12_000
    corner_inputs: bool = True
    singular_vertices: Sequence[Sequence[float]] = ()
    adapt_test_space: bool = False
    penalty: float = 500.0

    def __post_init__(self) -> None:
        check_positive(int, points=self.points, max_points=self.max_points)
        check_positive(float, penalty=self.penalty)
        named = coordinates(self.singular_vertices, "singular_vertices")
        if named.numel() and named.ndim != 2:
            raise ValueError("singular_vertices must be a list of points.")
        if self.points > self.max_points:
            raise ValueError(f"points ({self.points}) exceeds max_points ({self.max_points}).")


class LevenbergMarquardt:
    """The state of Gauss-Newton training, advanced one step at a time."""

    def __init__(
        self, residual: Residual, settings: GaussNewton, network: torch.nn.Module, seed: int
    ) -> None:
        self.residual, self.settings, self.network = residual, settings, network
        self.flat = flatten(network)
        self.generator = torch.Generator().manual_seed(seed)
        self.damping, self.points = 1.0, settings.points
        self.losses: list[float] = []
        self.last_step = np.zeros(len(self.flat))
        self.boundary: PanelBoundary | SampledBoundary
        if isinstance(residual.grading, CornerGrading):
            self.boundary = PanelBoundary(residual, residual.grading)
        elif settings.adapt_test_space:
            raise ValueError("adapt_test_space is for plane domains: others have no panels.")
        else:
            self.boundary = SampledBoundary(residual)

    def step(self, epoch: int) -> float:
        """Take one step. Returns the loss before it, on points that the network has not seen."""
        if epoch and epoch % _WINDOW == 0:
            self._adapt_to_progress()
        interior = self._interior_sample()
        if interior is None:
            return math.nan
        blocks = [interior, *self.boundary.blocks(self.points, self.generator)]
        r = evaluate(self.network, blocks)
        outputs = self.residual.loss.trial_outputs
        parts = combine(blocks, lambda rows: jacobian.jacobian(self.network, rows, outputs))
        # NumPy sees that these products are symmetric, and takes half the time that torch does.
        normal = sum(part @ part.T for part in parts)
        if not (np.isfinite(normal).all() and np.isfinite(r).all()):
            return math.nan
        self._descend(blocks, r, parts, np.asarray(normal))
        self.losses = [*self.losses[1 - 2 * _WINDOW :], 0.5 * float(r @ r)]
        return self.losses[-1]

    def _descend(self, blocks: list[Block], r: Array, parts: list[Array], normal: Array) -> None:
        theta = self.flat.numpy()
        start, cuts = theta.copy(), np.cumsum([part.shape[1] for part in parts])[:-1]
        metric = 1 / (1 + start**2)  # large weights may move in proportion to their size

        def transpose_times(vector: Array) -> Array:
            return np.sum([j @ v for j, v in zip(parts, np.split(vector, cuts), strict=True)], 0)

        def residual_at(step: Array) -> Array:
            theta[:] = start + step
            return evaluate(self.network, blocks)

        def damped_step(damping: Array, momentum: Array) -> Array | None:
            """A step that lowers |R|, towards the least |R|² + damping · (step - momentum)²."""
            try:
                matrix = normal + np.diag(damping)
                factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                return None
            solve = functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
            step = solve(damping * momentum - gradient)
            curvature = (
                2
                / _DIFFERENCE_STEP
                * (
                    transpose_times(residual_at(_DIFFERENCE_STEP * step) - r) / _DIFFERENCE_STEP
                    - normal @ step
                )
            )
            acceleration = -solve(curvature)
            if not metric @ acceleration**2 <= 0.75**2 * (metric @ step**2):
                return None
            step, least = step + acceleration / 2, math.inf
            best = step
            for corrections in range(_CORRECTIONS + 1):
                new = residual_at(step)
                before, size = least, float(new @ new)
                if size < least:
                    best, least = step, size
                if corrections and (least < r @ r or not size < 0.8 * before):
                    break
                step = step - solve(transpose_times(new) + damping * (step - momentum))
            return best if least < r @ r else None

        gradient, momentum = transpose_times(r), _MOMENTUM * self.last_step
        for _ in range(_TRIES):
            if (step := damped_step(self.damping * metric, momentum)) is not None:
                self.damping = max(self.damping / 3, 1e-30)
                break
            self.damping, momentum = min(3 * self.damping, 1e30), momentum / 2
        self.last_step = np.zeros_like(start) if step is None else step
        theta[:] = start + self.last_step

    def _interior_sample(self) -> Block | None:
        """Thin out four times as many points, favouring those with a large residual."""
        x, weights = self.residual.grading.sample(4 * self.points, self.generator)
        x, weights, _ = self.residual.loss.problem.towards_interfaces(x, weights, self.generator)
        e = evaluate(self.network, [self.residual.interior(x, weights, tested=False)])
        size = torch.from_numpy(e).reshape(-1, len(x)).norm(dim=0) + 1e-100
        if not (size**2).sum().isfinite():
            return None
        shares = 0.3 * size / size.sum() + 0.3 * size**2 / (size**2).sum()
        probability = (0.1 + self.points * shares).clamp(max=1)
        kept = torch.rand(len(x), dtype=x.dtype, generator=self.generator) < probability
        kept[probability.argmax()] = True
        return self.residual.interior(x[kept], (weights / probability)[kept])

    def _adapt_to_progress(self) -> None:
        if len(self.losses) == 2 * _WINDOW:
            before, now = np.median(np.reshape(self.losses, (2, _WINDOW)), axis=1)
            if now > 0.75 * before:
                self.points = min(self.points * 3 // 2, self.settings.max_points)
        adapting = self.settings.adapt_test_space and self.residual.loss.has_v2
        if adapting and isinstance(self.boundary, PanelBoundary):
            self.boundary.adapt(self.network, float(np.median(self.losses[-5:])))

    @property
    def state(self) -> dict[str, Tensor]:
        """A copy of all that the next step depends on."""
        return {
            "parameters": self.flat.clone(),
            "generator": self.generator.get_state(),
            "damping": torch.tensor(self.damping, dtype=torch.float64),
            "last_step": torch.tensor(self.last_step),
            "points": torch.tensor(self.points),
            "losses": torch.tensor(self.losses, dtype=torch.float64),
        } | (self.boundary.state if isinstance(self.boundary, PanelBoundary) else {})

    @state.setter
    def state(self, state: dict[str, Tensor]) -> None:
        self.flat.copy_(state["parameters"])
        self.generator.set_state(state["generator"])
        self.damping, self.points = float(state["damping"]), int(state["points"])
        self.losses, self.last_step = state["losses"].tolist(), state["last_step"].numpy()
        if isinstance(self.boundary, PanelBoundary):
            self.boundary.restore(state)
