"""The residuals of a loss that are tested in H¹ or measured in L2."""

import torch
from torch import Tensor

from ..losses.loss import Loss
from ..quadrature.corners import CornerGrading
from ..quadrature.rules import Rule
from ..quadrature.singularities import Grading
from .blocks import Block
from .interior_space import InteriorSpace, even_layout, graded_layout
from .jacobian import Rows

# A network can hide any residual from a fixed test space. So the part that is finer than about
# this fraction of the local length is measured in L2, weighted to resemble the dual norm.
STABILISER = 0.2
# Across interfaces q - A∇w is divided by A, which leaves the flux in a good conductor hardly tied
# to w. Training puts this factor on it. With 1, the flux's error ruled the estimator.
_EMPHASIS = 10.0


class Residual:
    """Builds the blocks of a loss.

    The weak residual (A∇w, ∇v) + (Bw - g, v) - (h, v) is integrated by parts. Its integrand then
    shrinks with the error, so random points give it a small relative quadrature error.
    """

    def __init__(self, loss: Loss, grading: Grading) -> None:
        self.loss, self.grading, self.space = loss, grading, None
        self.emphasis = _EMPHASIS if loss.kinks.levels else 1.0
        if loss.has_v1:
            layout = (
                graded_layout(grading, 50)
                if isinstance(grading, CornerGrading)
                else even_layout(grading, 50)
            )
            self.space = InteriorSpace(grading, loss.problem.boundaries["dirichlet"], *layout)

    def interior(self, x: Tensor, weights: Tensor, tested: bool = True) -> Block:
        """The block of a rule in the domain; if not `tested`, only its pointwise part."""
        inputs = self.loss.kinks.inputs(x)
        if not self.loss.weak:
            terms = self.loss.integrand("interior", Rule(x, weights, torch.empty(0)))
            scale = torch.stack([(c * weights).sqrt() for c, _ in terms.squares])
            scale[: x.shape[1]] *= self.emphasis
            return Block(Rows(inputs, [y for _, y in terms.squares], terms.metric), scale)
        plain, dual, metric = self.loss.strong(x)
        root = weights.sqrt()
        scales = [self.emphasis * root] * len(plain) + [
            STABILISER * self.grading.scale(x) * root
        ] * len(dual)
        h1 = self.space.pairing(x, weights) if self.space and tested else None
        return Block(
            Rows(inputs, plain + dual, metric), torch.stack(scales), h1=h1, plain=len(plain)
        )

    def boundary(self, region: str, rule: Rule) -> Block:
        """The block of a Neumann boundary, or of a Dirichlet boundary under a penalty."""
        x, weights, _ = rule
        rows = Rows(self.loss.kinks.inputs(x), self.loss.mismatch(region, rule))
        if region == "dirichlet" or self.space is None:
            return Block(rows, (2 * self.loss.penalty * weights).sqrt())
        scale = (STABILISER * self.grading.scale(x) * weights).sqrt()
        return Block(rows, scale, h1=self.space.pairing(x, weights))
