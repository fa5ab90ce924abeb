"""The seven losses of the paper's §7.2 and the mild-weak one, for the problem of its §6.2.

The trial network gives w, and then the flux q if the loss has one. The test network gives v₁ in
H¹ if the loss needs it, and then the field v₂ in H(div), or its potential.
"""

import torch
from torch import Tensor

from ..networks.forms import Form, Integrand, dot
from ..networks.kinks import Kinks
from ..problems.elliptic import RescaledElliptic
from ..quadrature.rules import Rule
from .equation import flux, lower_order, strong_residual
from .loss import Loss, Strong
from .smoothness import rough_datum, rough_network

#: The values of `method` in `train`.
METHODS = (
    "qols1",
    "qols1-laplace",
    "qols2",
    "qols2-laplace",
    "deep-ritz",
    "pinn",
    "wan",
    "qols1-weak",
)
_VALUE = Form({(0, 0): 1.0})  # of w


class EllipticLoss(Loss):
    """One of `METHODS` for a `Problem`. The penalty is the α of the three older methods."""

    problem: RescaledElliptic

    def __init__(self, problem: RescaledElliptic, method: str, penalty: float = 500.0) -> None:
        if method == "deep-ritz" and problem.has_advection:
            raise ValueError(
                "deep-ritz minimises an energy, and a problem with advection has none."
            )
        self.problem, self.method, self.penalty = problem, method, penalty
        self.dim = problem.shape.dim
        self.kinks = _kinks(problem)
        self.first_order = method.startswith("qols1")
        self.potential = method.endswith("laplace")
        self.weak = method in ("qols1-weak", "qols2", "qols2-laplace", "wan")
        self.has_v1 = self.weak or (self.first_order and bool(problem.boundaries["neumann"]))
        self.has_v2 = method.startswith("qols") and bool(problem.boundaries["dirichlet"])
        self.test_outputs = self.has_v1 + self.has_v2 * (1 if self.potential else self.dim)
        self.fields = {"u": (1, problem.amplitude)}
        self.equation_unit = problem.amplitude * problem.conductivity / problem.shape.length**2
        if self.first_order:
            scale = problem.amplitude * problem.conductivity / problem.shape.length
            self.fields["flux"] = (self.dim, scale)

    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior", "dirichlet" or "neumann"."""
        if region == "interior":
            return self._interior(rule.points)
        return self._dirichlet(rule) if region == "dirichlet" else self._neumann(rule)

    def strong(self, x: Tensor) -> Strong:
        """q - A∇w and Bw - div q - g, or -div A∇w + Bw - g if there is no flux q."""
        if not self.first_order:
            residual, metric = strong_residual(self.problem, x)
            return Strong([], [residual], metric)
        problem, (w, q, div_q) = self.problem, self.kinks.trial(x)
        gaps = [own - other for own, other in zip(q, flux(problem, w, x), strict=True)]
        balance = lower_order(problem, w, x) - div_q
        if problem.levels:  # make both the errors of a gradient, at any contrast
            weight = 1 / problem.mean_diffusion(x)
            gaps, balance = [gap * weight for gap in gaps], balance * (1 / problem.flux_size(x))
        return Strong(gaps, [balance])

    def mismatch(self, region: str, rule: Rule) -> list[Form]:
        """w - h, or n·q - h, with A∇w in place of q if there is no flux."""
        problem, x = self.problem, rule.points
        if region == "dirichlet":
            return [_VALUE - problem.dirichlet(rule)]
        w, q, _ = self.kinks.trial(x)
        outflow = dot(q if self.first_order else flux(problem, w, x), self._normal(region, rule))
        return [(outflow - problem.neumann(rule)) * (1 / problem.flux_size(x))]

    def smoothness_defect(self, network: torch.nn.Module) -> str | None:
        """Without a flux q, the diffusion and the network's gradient are differentiated."""
        if self.first_order:
            return None
        problem = self.problem
        if problem.levels:
            return (
                "needs second derivatives, which a kink lacks. Across an interface, use qols1-weak"
            )
        found = problem.diffusion_varies and rough_datum(
            problem.shape, "diffusion", problem.diffusion
        )
        if found:
            return f"{found}. For a jump, give the Problem an interface= and use qols1-weak"
        return rough_network(problem.shape, network)

    def _interior(self, x: Tensor) -> Integrand:
        problem, terms = self.problem, Integrand()
        if self.method == "pinn":  # ‖-div A∇w + Bw - g‖²
            residual, metric = strong_residual(problem, x)
            return Integrand(squares=[(2.0, residual)], metric=metric)
        if self.weak or not self.first_order:
            w, q, _ = self.kinks.trial(x)
        if self.method == "deep-ritz":  # ½ (A∇w, ∇w) + ½ (c w, w) - (g, w)
            a = problem.diffusion(x)
            if a.ndim == 1:
                terms.squares = [(a, g) for g in w.grad]
            else:
                root = torch.linalg.cholesky(a.movedim(-1, 0)).permute(2, 1, 0)
                terms.squares = [(1.0, dot(w.grad, column)) for column in root]
            terms.squares.append((problem.reaction(x), w.value))
            terms.linear = [w.value * -problem.source(x)]
            return terms

        if self.first_order:  # ½ ‖q - A∇w‖² + ½ ‖Bw - div q - g‖², unless that is tested
            plain, dual, _ = self.strong(x)
            terms.squares = [(1.0, residual) for residual in (plain if self.weak else plain + dual)]
        if self.has_v1:  # -½ ‖∇v₁‖², which is a norm only if v₁ vanishes somewhere
            v1 = self._h1_test(0, x)
            terms.norm += v1.grad if problem.boundaries["dirichlet"] else [*v1.grad, v1.value]
        if self.weak:  # (A∇w, ∇v₁) + (Bw - g, v₁), with q in place of A∇w if there is a flux
            terms.pairs = list(
                zip(q if self.first_order else flux(problem, w, x), v1.grad, strict=True)
            )
            terms.pairs.append((lower_order(problem, w, x), v1.value))
        if self.has_v2:  # -½ ‖v₂‖² in H(div)
            v2, div_v2 = self._hdiv_test(int(self.has_v1), x, self.potential)
            terms.norm += [*v2, div_v2]
        return terms

    def _dirichlet(self, rule: Rule) -> Integrand:
        (residual,) = self.mismatch("dirichlet", rule)
        if not self.has_v2:  # α ‖w - h‖²
            return Integrand(squares=[(2 * self.penalty, residual)])
        v2, _ = self._hdiv_test(int(self.has_v1), rule.points, self.potential)
        return Integrand(pairs=[(residual, dot(v2, self._normal("dirichlet", rule)))])

    def _neumann(self, rule: Rule) -> Integrand:
        if self.method == "deep-ritz":  # -(h, w)
            return Integrand(linear=[_VALUE * -self.problem.neumann(rule)])
        # n·q - h or n·A∇w - h in the strong losses, and -h in the weak ones
        residual = (
            Form() - self.problem.neumann(rule) if self.weak else self.mismatch("neumann", rule)[0]
        )
        if self.method == "pinn":  # α ‖n·A∇w - h‖²
            return Integrand(squares=[(2 * self.penalty, residual)])
        return Integrand(pairs=[(residual, self._h1_test(0, rule.points).value)])


def _kinks(problem: RescaledElliptic) -> Kinks:
    """What the trial network needs to know of a problem's interfaces."""
    if not problem.levels:
        return Kinks()
    for level in problem.levels:  # else w could jump, and no residual would show it
        if reason := rough_datum(problem.shape, "interface", level):
            raise ValueError(f"Training {reason}.")
    return Kinks(problem.levels, [anchors.sizes for anchors in problem.anchors], problem.flux_sizes)
