"""The Stokes loss, in velocity, pressure and vorticity (the paper's §5)."""

import torch
from torch import Tensor

from ..networks.forms import Field, Form, Integrand, dot, total
from ..networks.jets import by_autograd
from ..problems.stokes import RescaledStokes
from ..quadrature.rules import Rule
from .loss import Loss, Strong
from .smoothness import rough_datum


def _curl(v: list[Field]) -> list[Form]:
    planes = [(0, 1)] if len(v) == 2 else [(1, 2), (2, 0), (0, 1)]
    return [v[j].grad[i] - v[i].grad[j] for i, j in planes]


def _div(v: list[Field]) -> Form:
    return total(component.grad[i] for i, component in enumerate(v))


class StokesLoss(Loss):
    """The first-order loss. The trial network gives u, p and ω.

    The test network gives a vector v in H¹₀, and then a field zᵢ in H(div), or its potential, for
    each component of the velocity.
    """

    problem: RescaledStokes
    weak = has_v1 = has_v2 = True

    def __init__(self, problem: RescaledStokes, method: str) -> None:
        if method not in ("qols1", "qols1-laplace"):
            raise ValueError(f"A Stokes problem takes 'qols1' or 'qols1-laplace', not {method!r}.")
        self.problem, self.potential = problem, method.endswith("laplace")
        dim, rate = problem.shape.dim, problem.amplitude / problem.shape.length
        self.equation_unit = rate * problem.viscosity / problem.shape.length
        self.stride = 1 if self.potential else dim
        self.test_outputs = dim + dim * self.stride
        self.fields = {
            "u": (dim, problem.amplitude),
            "pressure": (1, rate * problem.viscosity),
            "vorticity": (2 * dim - 3, rate),
        }
        outputs = [Field.output(i, dim) for i in range(self.trial_outputs)]
        self.u, self.p, self.omega = outputs[:dim], outputs[dim], outputs[dim + 1 :]

    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior" or "dirichlet"."""
        x, dim = rule.points, self.problem.shape.dim
        z = [self._hdiv_test(dim + i * self.stride, x, self.potential) for i in range(dim)]
        if region == "dirichlet":  # Σ (uᵢ - hᵢ, n·zᵢ)
            gaps, normal = self.mismatch(region, rule), self._normal(region, rule)
            return Integrand(pairs=[(gaps[i], dot(z[i][0], normal)) for i in range(dim)])

        f, g = self.problem.force(x), self.problem.divergence(x)
        v = [self._h1_test(i, x) for i in range(dim)]
        p, omega = self.p.value, [o.value for o in self.omega]
        # (ω, curl v) - (p - g, div v) - (f, v)
        pairs = [*zip(omega, _curl(v), strict=True), ((p - g) * -1.0, _div(v))]
        pairs += [(Form() - f[i], v[i].value) for i in range(dim)]
        # -½ ‖∇v‖² - ½ Σ ‖zᵢ‖² in H(div)
        norm = [d for component in v for d in component.grad]
        norm += [form for field, div in z for form in (*field, div)]
        return Integrand(squares=[(1.0, r) for r in self._plain(g)], pairs=pairs, norm=norm)

    def _plain(self, g: Tensor) -> list[Form]:
        """div u - g and ω - curl u."""
        curls = zip(self.omega, _curl(self.u), strict=True)
        return [_div(self.u) - g, *(omega.value - curl for omega, curl in curls)]

    def strong(self, x: Tensor) -> Strong:
        """Those two in L2, and curl ω + ∇p - ∇g - f in H⁻¹."""
        problem, omega = self.problem, self.omega
        f = problem.force(x)
        if problem.divergence_varies:
            with torch.no_grad():
                f = f + by_autograd(problem.divergence, x, 1)[1:, 0]
        curl = _curl(omega) if len(omega) == 3 else [omega[0].grad[1], omega[0].grad[0] * -1.0]
        momentum = [c + p - part for c, p, part in zip(curl, self.p.grad, f, strict=True)]
        return Strong(self._plain(problem.divergence(x)), momentum)

    def mismatch(self, region: str, rule: Rule) -> list[Form]:
        """uᵢ - hᵢ."""
        return [u.value - h for u, h in zip(self.u, self.problem.velocity(rule), strict=True)]

    def smoothness_defect(self, network: torch.nn.Module) -> str | None:
        """The datum g is differentiated."""
        if not self.problem.divergence_varies:
            return None
        return rough_datum(self.problem.shape, "divergence", self.problem.divergence)
