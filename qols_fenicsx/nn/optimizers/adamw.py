"""The paper's Algorithm 1: AdamW steps on the trial and the test network in turn."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..losses.loss import Loss
from ..networks.forms import Integrand
from ..quadrature.adaptive import adaptive
from ..quadrature.rules import Cells, Rule, gauss, monte_carlo
from ..settings import check_positive
from .player import Player


@dataclass(frozen=True, kw_only=True)
class AdamW:
    """Settings of the paper's Algorithm 1. The defaults are those of its experiment.

    Attributes:
        learning_rate: At the start.
        decay: The factor on the learning rate after every 100 epochs. By default 0.99 for the
            QOLS methods, and 1 for the others.
        weight_decay: That of AdamW.
        trial_steps: Steps on the trial network in an epoch.
        test_steps: Steps on the test network in an epoch.
        penalty: The weight α of the boundary term in deep-ritz, pinn and wan.
        integration: "monte-carlo" or "adaptive". Monte Carlo draws new points for each epoch.
        interior_points: For Monte Carlo.
        boundary_points: For Monte Carlo.
        cells: The adaptive rule starts from about this many cells.
        refinements: The adaptive rule refines at most this many cells in each region.
        tolerances: τ₁ (relative) and τ₂ of the adaptive rule.
        nodes: Gauss points per axis in a cell of the adaptive rule.
        adapt_every: The adaptive rule is made anew after this many epochs.
    """

    learning_rate: float = 1e-3
    decay: float | None = None
    weight_decay: float = 0.01
    trial_steps: int = 1
    test_steps: int = 10
    penalty: float = 500.0
    integration: str = "monte-carlo"
    interior_points: int = 4000
    boundary_points: int = 1000
    cells: int = 192
    refinements: int = 1000
    tolerances: tuple[float, float] = (1e-3, 1e-3)
    nodes: int = 2
    adapt_every: int = 20

    def __post_init__(self) -> None:
        if self.integration not in ("monte-carlo", "adaptive"):
            raise ValueError(
                f"integration must be 'monte-carlo' or 'adaptive', not {self.integration!r}."
            )
        check_positive(float, learning_rate=self.learning_rate, decay=self.decay)
        check_positive(float, penalty=self.penalty, tolerances=min(self.tolerances))
        check_positive(float, weight_decay=self.weight_decay or None)
        check_positive(int, trial_steps=self.trial_steps, test_steps=self.test_steps)
        check_positive(int, interior_points=self.interior_points, cells=self.cells)
        check_positive(int, boundary_points=self.boundary_points)
        check_positive(int, nodes=self.nodes, adapt_every=self.adapt_every)
        check_positive(int, refinements=self.refinements or None)


class MinMax:
    """The state of Algorithm 1, advanced one epoch at a time."""

    def __init__(
        self,
        loss: Loss,
        settings: AdamW,
        trial: torch.nn.Module,
        test: torch.nn.Module | None,
        seed: int,
    ) -> None:
        if settings.integration == "adaptive" and loss.problem.shape.dim > 4:
            raise ValueError(
                "Adaptive integration takes 4ᵈ points per cell, too many beyond four dimensions. "
                "Use integration='monte-carlo'."
            )
        if settings.integration == "adaptive" and loss.problem.anchors:
            raise ValueError(
                "The cells of adaptive integration do not follow an interface, and can miss an "
                "inclusion. Use integration='monte-carlo'."
            )
        self.loss, self.settings = loss, settings
        self.trial, self.test = Player(trial), None if test is None else Player(test)
        self.generator = torch.Generator().manual_seed(seed)
        self.cells: dict[str, Cells] = {}
        self.adapted: list[tuple[Rule, Integrand]] = []

    def step(self, epoch: int) -> float:
        """Run the epoch with this index. Returns the loss between its two halves."""
        settings, trial = self.settings, self.trial
        rate = settings.learning_rate * (settings.decay or 1.0) ** (epoch // 100)
        batch = self._batch() if settings.integration == "monte-carlo" else self._adapt(epoch)
        # Each network is frozen while the other trains, so its jet is computed once.
        tests = [self._test_jet(rule, terms) for rule, terms in batch]
        objective = [
            terms.in_trial(self.loss.kinks.inputs(rule.points).to(trial.flat), rule.weights, jet)
            for (rule, terms), jet in zip(batch, tests, strict=True)
        ]
        trial.descend(objective, settings.trial_steps, rate, settings.weight_decay)
        trials = [self._trial_jet(rule, terms) for rule, terms in batch]
        value = sum(
            float(terms(w, v) @ rule.weights)
            for (rule, terms), w, v in zip(batch, trials, tests, strict=True)
        )
        if self.test:
            objective = [
                terms.in_test(rule.points.to(self.test.flat), rule.weights, jet)
                for (rule, terms), jet in zip(batch, trials, strict=True)
            ]
            self.test.descend(objective, settings.test_steps, rate, settings.weight_decay)
        return value

    def _batch(self) -> list[tuple[Rule, Integrand]]:
        """A new rule for each region, with the integrand at its points."""
        rules = {region: self._rule(region) for region in self.loss.problem.regions}
        return [(rule, self.loss.integrand(region, rule)) for region, rule in rules.items()]

    def _rule(self, region: str) -> Rule:
        settings, patches = self.settings, self.loss.problem.regions[region]
        if settings.integration == "adaptive":
            return gauss(patches, self.cells[region], settings.nodes)
        if region == "interior":
            rule = monte_carlo(patches, settings.interior_points, self.generator)
            return self.loss.problem.across_interfaces(rule, self.generator)
        share = float(patches.measures.sum() / self.loss.problem.shape.faces.measures.sum())
        return monte_carlo(patches, math.ceil(settings.boundary_points * share), self.generator)

    def _adapt(self, epoch: int) -> list[tuple[Rule, Integrand]]:
        """The batch of the adaptive rule, which is made anew if it is due."""
        if not self.cells or epoch % self.settings.adapt_every == 0:
            self.cells = {region: self._cells(region) for region in self.loss.problem.regions}
            self.adapted = self._batch()
        return self.adapted

    def _cells(self, region: str) -> Cells:
        settings, shape = self.settings, self.loss.problem.shape

        def integrand(rule: Rule) -> Tensor:
            terms = self.loss.integrand(region, rule)
            return terms(self._trial_jet(rule, terms), self._test_jet(rule, terms))

        parts = max(1, round((settings.cells / len(shape.cells)) ** (1 / shape.dim)))
        return adaptive(
            self.loss.problem.regions[region],
            integrand,
            parts=parts,
            nodes=settings.nodes,
            tolerances=settings.tolerances,
            refinements=settings.refinements,
        )

    def _trial_jet(self, rule: Rule, terms: Integrand) -> Tensor:
        return self.trial.jet(self.loss.kinks.inputs(rule.points), terms.trial_forms, terms.metric)

    def _test_jet(self, rule: Rule, terms: Integrand) -> Tensor:
        if self.test and terms.test_forms:
            return self.test.jet(rule.points, terms.test_forms)
        return torch.empty(0)

    @property
    def state(self) -> dict[str, Tensor]:
        """A copy of all that the next epoch depends on."""
        state = {name: tensor.clone() for name, tensor in self._tensors().items()}
        for region, cells in self.cells.items():
            state |= {f"{region}.{name}": array for name, array in cells._asdict().items()}
        return state | {"generator": self.generator.get_state()}

    @state.setter
    def state(self, state: dict[str, Tensor]) -> None:
        self.generator.set_state(state["generator"])
        for name, tensor in self._tensors().items():
            tensor.copy_(state[name])
        self.cells = {
            region: Cells(*(state[f"{region}.{name}"] for name in Cells._fields))
            for region in self.loss.problem.regions
            if f"{region}.patch" in state
        }
        self.adapted = self._batch() if self.cells else []

    def _tensors(self) -> dict[str, Tensor]:
        players = {"trial": self.trial} | ({"test": self.test} if self.test else {})
        return {f"{side}.{k}": v for side, p in players.items() for k, v in p.state.items()}
