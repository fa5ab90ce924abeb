"""The norm of a trained network's residual, which owes nothing to the test side of its training.

It is the paper's ℰ (§6.1), on new points and with linear test spaces. The H⁻¹ norm has two parts.
Gaussians times φ measure the residual r down to a length h. What is finer is measured by
(r, (h⁻² - Δ)⁻¹ r), which is h² ‖r‖² where r is smooth and its squared H⁻¹ norm where it is not.
"""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ..losses.loss import Loss
from ..networks.forms import Form
from ..quadrature.corners import CornerGrading
from ..quadrature.graded_rules import GradedRules
from ..quadrature.rules import Cells, Rule
from ..quadrature.singularities import Grading
from . import boundary_space, jacobian
from .blocks import evaluate
from .boundaries import pole_block
from .interior_space import InteriorSpace, even_layout
from .jacobian import Rows
from .residual import STABILISER
from .slabs import slab_block

_FUNCTIONS = 250  # Gaussians
_CHUNK = 4096  # points in one rule
_RULES = 16  # in each sum over a region


class Estimator:
    """The parts of the squared residual of one network.

    Args:
        loss: A QOLS loss, whose trial outputs are those of the network.
        grading: Finer than that of training, since a network moves its error where no points are.
        network: In double precision, on the CPU.
        generator: Of the points.
    """

    def __init__(
        self, loss: Loss, grading: Grading, network: torch.nn.Module, generator: torch.Generator
    ) -> None:
        self.loss, self.grading, self.network, self.generator = loss, grading, network, generator
        self.dirichlet = loss.problem.boundaries["dirichlet"]
        self.space = InteriorSpace(grading, self.dirichlet, *even_layout(grading, _FUNCTIONS))
        self.length = float(self.space.widths.min()) / math.pi

    def total(self, panels: Cells | None = None) -> float:
        """The norm of the whole residual. In the plane, `panels` are those of training, if any."""
        if reason := self.loss.smoothness_defect(self.network):
            warnings.warn(
                f"The estimator sees only the coarse part of this residual, and may be too small. "
                f"For the rest it {reason}.",
                RuntimeWarning,
                stacklevel=2,
            )
        inside = self._weak() if reason else self._strong()
        return math.sqrt(inside + (self._dirichlet(panels) if self.dirichlet else 0.0))

    def _values(self, x: Tensor, forms: list[Form], metric: Tensor | None = None) -> Tensor:
        return jacobian.values(self.network, Rows(self.loss.kinks.inputs(x), forms, metric))

    def _rules(self, region: str) -> Iterator[Rule]:
        """Independent rules on a region, none if it is empty."""
        if region == "interior":
            for _ in range(_RULES):
                x, weights = self.grading.sample(_CHUNK, self.generator)
                yield self.loss.problem.towards_interfaces(x, weights, self.generator)
        elif part := self.loss.problem.boundaries.get(region):
            rules = GradedRules(part.faces, self.grading.singular, self.grading.core)
            for _ in range(_RULES):
                yield rules.draw(_CHUNK, self.generator)

    def _dirichlet(self, panels: Cells | None) -> float:
        if isinstance(corners := self.grading, CornerGrading):
            try:
                blocks = [pole_block(self.loss, corners.outline, _refined_panels(corners, panels))]
                return float((evaluate(self.network, blocks) ** 2).sum())
            except boundary_space.TooManyPanels:
                warnings.warn(
                    "This polygon has too many sides, or too narrow a notch, for the estimator's "
                    "poles. It measures the boundary residual in slabs, which is less sharp.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        slabs = (slab_block(self.loss, rule, self.generator) for rule in self._rules("dirichlet"))
        return float((evaluate(self.network, slabs) ** 2).sum()) / _RULES

    def _strong(self) -> float:
        """The residuals in the domain and on the Neumann boundary."""
        squares, fine, moments = 0.0, [], []
        for x, weights, _ in self._rules("interior"):
            plain, dual, metric = self.loss.strong(x)
            e = self._values(x, plain + dual, metric)
            squares += float((e[: len(plain)] ** 2).sum(0) @ weights)
            fine.append(self._resolvent_samples(x, e[len(plain) :]) @ weights)
            moments.append(e[len(plain) :] @ self.space.pairing(x, weights)[0])
        for index, rule in enumerate(self._rules("neumann")):
            x, weights, _ = rule
            e = self._values(x, self.loss.mismatch("neumann", rule))
            lengths = (STABILISER * self.grading.scale(x)).clamp(max=self.length)
            squares += float((e**2).sum(0) @ (lengths * weights))
            moments[index] += e @ self.space.pairing(x, weights)[0]
        # The terms of the fine part have both signs. If they are noisy, err on the large side.
        spread, mean = torch.std_mean(torch.stack(fine))
        fine_part = float(mean.clamp(min=0) + spread / _RULES**0.5)
        return squares / _RULES + fine_part + self._coarse(moments)

    def _resolvent_samples(self, x: Tensor, r: Tensor) -> Tensor:
        """Samples of r · (h⁻² - Δ)⁻¹ r at some points.

        That is ∫ exp(-t/h²) r(x) r(y) dt, where a Brownian motion that the Dirichlet boundary
        absorbs takes x to y in the time t. The times are drawn log-uniformly.
        """
        first = 1e-3 * self.grading.scale(x).clamp(max=self.length) ** 2
        span = (5 * self.length**2 / first).log()
        t = first * (span * torch.rand(len(x), dtype=x.dtype, generator=self.generator)).exp()
        steps = torch.randn(x.shape, dtype=x.dtype, generator=self.generator)
        y = x + (2 * t).sqrt()[:, None] * steps
        inside = self.grading.shape.contains(y)
        y = y.where(inside[:, None], x)
        weights = inside * span * t * (-t / self.length**2).exp()
        if self.dirichlet:  # the probability that the path has crossed no face
            a, b = (self.dirichlet.faces.offsets(z).norm(dim=1) for z in (x, y))
            weights *= (-torch.expm1(-a * b / t)).prod(0)
        _, dual, metric = self.loss.strong(y)
        moved = self._values(y, dual, metric)
        return (r * (first * r + weights * moved)).sum(0)

    def _weak(self) -> float:
        """The same from the weak form, for data or networks that have no strong residual."""
        squares, shape = 0.0, (_RULES, self.loss.test_outputs, _FUNCTIONS)
        moments = torch.zeros(shape, dtype=torch.float64)
        for region in ("interior", "neumann"):
            for index, rule in enumerate(self._rules(region)):
                terms, gaussians = (
                    self.loss.integrand(region, rule),
                    self.space.gaussian_jet(rule.points),
                )
                forms = [y for _, y in terms.squares] + [y for y, _ in terms.pairs]
                e = self._values(rule.points, forms)
                squares += float((e[: len(terms.squares)] ** 2).sum(0) @ rule.weights)
                for y, (_, v) in zip(e[len(terms.squares) :], terms.pairs, strict=True):
                    for (channel, output), factor in v.terms.items():
                        moments[index, output] += (y * factor * rule.weights) @ gaussians[channel]
        return squares / _RULES + self._coarse(list(moments))

    def _coarse(self, moments: list[Tensor]) -> float:
        """The squared dual norm over the Gaussians, from the pairings on each rule."""
        # The square of a mean has the variance of the rules added. A product of two means has not.
        first, second = (half.mean(0) @ self.space.basis for half in torch.stack(moments).chunk(2))
        return abs(float((first * second).sum()))


def _refined_panels(corners: CornerGrading, panels: Cells | None) -> Cells:
    """Panels that see what those of training could not."""
    if panels is None:
        panels = boundary_space.graded_panels(corners)
    panels = boundary_space.grade(corners, panels)
    return panels.split(2) if len(panels.patch) <= boundary_space.MOST_PANELS / 4 else panels
