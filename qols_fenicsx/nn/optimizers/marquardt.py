"""Levenberg-Marquardt steps with geodesic acceleration, on points redrawn for each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..geometry.shape import coordinates
from ..quadrature.rules import Cells
from ..residuals import boundary_space, jacobian
from ..residuals.residual import Array, Block, Residual, combine, evaluate
from ..settings import check_positive
from .player import flatten

_WINDOW = 20  # steps between two looks at the progress
_PROBE = 0.1  # of a step, at which the curvature of R along it is measured
_TRIES = 20  # dampings tried in one step


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Settings of the Gauss-Newton optimiser.

    Attributes:
        points: Interior points in the first steps. Their number grows when progress slows.
        max_points: The most that it grows to.
        corner_inputs: Give the default network r^½, x r^-½ and y r^-½ about each singular corner
            as extra inputs. Ignored for pinn, which does worse with them.
        singular_vertices: Vertices (x, y) where the data make the solution singular. Those where
            the geometry or a change of boundary condition does are found without help.
        adapt_test_space: Halve the boundary panels on which the test space misses the residual.
        penalty: The weight α of the boundary term in pinn and wan.
    """

    points: int = 2000
    max_points: int = 12_000
    corner_inputs: bool = True
    singular_vertices: Sequence[Sequence[float]] = ()
    adapt_test_space: bool = False
    penalty: float = 500.0

    def __post_init__(self) -> None:
        check_positive(int, points=self.points, max_points=self.max_points)
        check_positive(float, penalty=self.penalty)
        named = coordinates(self.singular_vertices, "singular_vertices")
        if named.numel() and named.shape[1:] != (2,):
            raise ValueError("singular_vertices must be a list of points (x, y).")
        if self.points > self.max_points:
            raise ValueError(f"points ({self.points}) exceeds max_points ({self.max_points}).")


class Marquardt:
    """The state of Gauss-Newton training, advanced one step at a time."""

    def __init__(
        self, residual: Residual, settings: GaussNewton, network: torch.nn.Module, seed: int
    ) -> None:
        self.residual, self.settings, self.network = residual, settings, network
        self.flat = flatten(network)
        self.generator = torch.Generator().manual_seed(seed)
        self.damping, self.points = 1.0, settings.points
        self.losses: list[float] = []
        self._set_panels(boundary_space.graded_panels(residual.corners))

    def _set_panels(self, panels: Cells) -> None:
        self.panels, self.boundary = panels, self.residual.boundary(panels)

    def step(self, epoch: int) -> float:
        """Take one step. Returns the loss before it, on points that the network has not seen."""
        if epoch and epoch % _WINDOW == 0:
            self._review()
        interior = self._draw()
        if interior is None:
            return math.nan
        blocks = [interior, *self.boundary.values()]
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

        def pull(vector: Array) -> Array:
            return np.sum([j @ v for j, v in zip(parts, np.split(vector, cuts), strict=True)], 0)

        def residual_at(step: Array) -> Array:
            theta[:] = start + step
            return evaluate(self.network, blocks)

        gradient = pull(r)
        for _ in range(_TRIES):
            try:
                matrix = normal + np.diag(self.damping * metric)
                factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                self.damping *= 2
                continue
            d = -scipy.linalg.cho_solve(factor, gradient, check_finite=False)
            curvature = 2 / _PROBE * (pull(residual_at(_PROBE * d) - r) / _PROBE - normal @ d)
            a = -scipy.linalg.cho_solve(factor, curvature, check_finite=False)
            if metric @ a**2 <= 0.75**2 * (metric @ d**2):
                new = residual_at(d + a / 2)
                if new @ new < r @ r:
                    self.damping = max(self.damping / 3, 1e-30)
                    return
            self.damping = min(2 * self.damping, 1e30)
        theta[:] = start

    def _draw(self) -> Block | None:
        """Thin out four times as many points, favouring those with a large residual."""
        x, weights = self.residual.corners.sample(4 * self.points, self.generator)
        e = evaluate(self.network, [self.residual.interior(x, weights, tested=False)])
        size = torch.from_numpy(e).reshape(-1, len(x)).norm(dim=0) + 1e-100
        if not (size**2).sum().isfinite():
            return None
        shares = 0.3 * size / size.sum() + 0.3 * size**2 / (size**2).sum()
        chance = (0.1 + self.points * shares).clamp(max=1)
        kept = torch.rand(len(x), dtype=x.dtype, generator=self.generator) < chance
        kept[chance.argmax()] = True
        return self.residual.interior(x[kept], (weights / chance)[kept])

    def _review(self) -> None:
        if len(self.losses) == 2 * _WINDOW:
            before, now = np.median(np.reshape(self.losses, (2, _WINDOW)), axis=1)
            if now > 0.75 * before:
                self.points = min(self.points * 3 // 2, self.settings.max_points)
        if self.settings.adapt_test_space and self.residual.loss.has_v2:
            self._adapt()

    def _adapt(self) -> None:
        """Halve the panels where much of the Dirichlet residual is too fine for three poles."""
        outline, panels = self.residual.corners.outline, self.panels
        e = jacobian.values(self.network, self.boundary["dirichlet"].rows)
        modes = e.reshape(-1, boundary_space.NODES) @ boundary_space.to_legendre()
        # Whatever a panel's length, a Legendre mode on it has a squared H^½ norm of about 2.
        unseen = torch.zeros(len(panels.patch), dtype=e.dtype)
        dirichlet = self.residual.problem.boundaries["dirichlet"].index
        unseen[torch.isin(panels.patch, dirichlet)] = 2 * (modes[:, 3:] ** 2).sum(1)
        marked = unseen > 0.02 * np.median(self.losses[-5:])
        marked &= boundary_space.segments(outline, panels).measures > 2 * boundary_space.SHORTEST
        if marked.any() and len(marked) + marked.sum() < boundary_space.MOST_PANELS / 3:
            self._set_panels(
                boundary_space.resolve_poles(
                    self.residual.corners, boundary_space.bisect(panels, marked)
                )
            )

    @property
    def state(self) -> dict[str, Tensor]:
        """A copy of all that the next step depends on."""
        return {
            "parameters": self.flat.clone(),
            "generator": self.generator.get_state(),
            "damping": torch.tensor(self.damping, dtype=torch.float64),
            "points": torch.tensor(self.points),
            "losses": torch.tensor(self.losses, dtype=torch.float64),
        } | {f"panels.{name}": array for name, array in self.panels._asdict().items()}

    @state.setter
    def state(self, state: dict[str, Tensor]) -> None:
        self.flat.copy_(state["parameters"])
        self.generator.set_state(state["generator"])
        self.damping, self.points = float(state["damping"]), int(state["points"])
        self.losses = state["losses"].tolist()
        self._set_panels(Cells(*(state[f"panels.{name}"] for name in Cells._fields)))
