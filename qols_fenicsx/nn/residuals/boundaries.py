"""The blocks of the boundary conditions: on fixed panels in the plane, else at random points."""

import torch
from torch import Tensor

from ..geometry.outline import Outline
from ..losses.loss import Loss
from ..problems.data import Boundary
from ..quadrature.corners import CornerGrading
from ..quadrature.graded_rules import GradedRules
from ..quadrature.rules import Cells, Rule, gauss
from . import boundary_space, jacobian
from .blocks import Block
from .jacobian import Rows
from .residual import Residual
from .slabs import slab_block


def panel_blocks(residual: Residual, outline: Outline, panels: Cells) -> dict[str, Block]:
    """The blocks of the Dirichlet and the Neumann boundary, where there is one."""
    blocks = {}
    for region, part in residual.loss.problem.boundaries.items():
        if region == "dirichlet" and residual.loss.has_v2:
            blocks[region] = pole_block(residual.loss, outline, panels)
        elif part:
            blocks[region] = residual.boundary(region, _panel_rule(outline, panels, part))
    return blocks


def pole_block(loss: Loss, outline: Outline, panels: Cells) -> Block:
    """The Dirichlet residual against the fields of `boundary_space`."""
    dirichlet = loss.problem.boundaries["dirichlet"]
    rule = _panel_rule(outline, panels, dirichlet)
    hdiv = boundary_space.dual_norm(outline, panels, torch.isin(panels.patch, dirichlet.index))
    return Block(Rows(loss.kinks.inputs(rule.points), loss.mismatch("dirichlet", rule)), hdiv=hdiv)


def _panel_rule(outline: Outline, panels: Cells, part: Boundary) -> Rule:
    chosen = panels.select(torch.isin(panels.patch, part.index))
    x, weights, side = gauss(outline.sides, chosen, boundary_space.NODES)
    return Rule(x, weights, torch.searchsorted(part.index, side))


class PanelBoundary:
    """The boundary of a plane domain, with Gauss points on panels."""

    def __init__(self, residual: Residual, corners: CornerGrading) -> None:
        self.residual, self.corners = residual, corners
        self._set(boundary_space.graded_panels(corners))

    def _set(self, panels: Cells) -> None:
        self.panels = panels
        self._blocks = panel_blocks(self.residual, self.corners.outline, panels)

    def blocks(self, count: int, generator: torch.Generator) -> list[Block]:
        """The blocks for one step, which are the same for all."""
        return list(self._blocks.values())

    def adapt(self, network: torch.nn.Module, loss: float) -> None:
        """Halve the panels where much of the Dirichlet residual is too fine for three poles."""
        outline, panels = self.corners.outline, self.panels
        e = jacobian.values(network, self._blocks["dirichlet"].rows)
        modes = e.unflatten(1, (-1, boundary_space.NODES)) @ boundary_space.to_legendre()
        # Whatever a panel's length, a Legendre mode on it has a squared H^½ norm of about 2.
        indicators = torch.zeros(len(panels.patch), dtype=e.dtype)
        dirichlet = self.residual.loss.problem.boundaries["dirichlet"].index
        indicators[torch.isin(panels.patch, dirichlet)] = 2 * (modes[..., 3:] ** 2).sum((0, 2))
        marked = indicators > 0.02 * loss
        marked &= boundary_space.segments(outline, panels).measures > 2 * boundary_space.SHORTEST
        if marked.any() and len(marked) + marked.sum() < boundary_space.MOST_PANELS / 3:
            halved = boundary_space.bisect(panels, marked)
            self._set(boundary_space.resolve_poles(self.corners, halved))

    @property
    def state(self) -> dict[str, Tensor]:
        """The panels."""
        return {f"panels.{name}": array for name, array in self.panels._asdict().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Go back to the panels of a state."""
        panels = Cells(*(state[f"panels.{name}"] for name in Cells._fields))
        if not all(map(torch.equal, panels, self.panels)):
            self._set(panels)


class SampledBoundary:
    """The boundary of a union of boxes, with new points for each step."""

    def __init__(self, residual: Residual) -> None:
        self.residual = residual
        grading = residual.grading
        self.rules = {
            region: GradedRules(part.faces, grading.singular, grading.core)
            for region, part in residual.loss.problem.boundaries.items()
            if part
        }

    def blocks(self, count: int, generator: torch.Generator) -> list[Block]:
        """The blocks for one step, each of `count` rows for each component."""
        loss, blocks = self.residual.loss, []
        for region, rules in self.rules.items():
            rule = rules.draw(count, generator)
            if region == "dirichlet" and loss.has_v2:
                blocks.append(slab_block(loss, rule, generator))
            else:
                blocks.append(self.residual.boundary(region, rule))
        return blocks
