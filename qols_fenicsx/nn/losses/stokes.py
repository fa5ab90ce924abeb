"""The Stokes loss, in velocity, pressure and vorticity (the paper's §5)."""

from ..networks.forms import Field, Form, Integrand, dot, total
from ..problems.stokes import RescaledStokes
from ..quadrature.rules import Rule
from .loss import Loss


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

    def __init__(self, problem: RescaledStokes, method: str) -> None:
        if method not in ("qols1", "qols1-laplace"):
            raise ValueError(f"A Stokes problem takes 'qols1' or 'qols1-laplace', not {method!r}.")
        self.problem, self.potential = problem, method.endswith("laplace")
        dim, rate = problem.shape.dim, problem.amplitude / problem.shape.length
        self.stride = 1 if self.potential else dim
        self.test_outputs = dim + dim * self.stride
        self.fields = {
            "u": (dim, problem.amplitude),
            "pressure": (1, rate * problem.viscosity),
            "vorticity": (2 * dim - 3, rate),
        }

    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior" or "dirichlet"."""
        x, dim = rule.points, self.problem.shape.dim
        outputs = [Field.output(i, dim) for i in range(self.trial_outputs)]
        u, p, omega = outputs[:dim], outputs[dim].value, [o.value for o in outputs[dim + 1 :]]
        z = [self._hdiv_test(dim + i * self.stride, x, self.potential) for i in range(dim)]
        if region == "dirichlet":  # Σ (uᵢ - hᵢ, n·zᵢ)
            h, normal = self.problem.velocity(rule), self._normal(region, rule)
            return Integrand(pairs=[(u[i].value - h[i], dot(z[i][0], normal)) for i in range(dim)])

        f, g = self.problem.force(x), self.problem.divergence(x)
        v = [self._h1_test(i, x) for i in range(dim)]
        # ½ ‖div u - g‖² + ½ ‖ω - curl u‖²
        residuals = [_div(u) - g, *(o - c for o, c in zip(omega, _curl(u), strict=True))]
        # (ω, curl v) - (p - g, div v) - (f, v)
        pairs = [*zip(omega, _curl(v), strict=True), ((p - g) * -1.0, _div(v))]
        pairs += [(Form() - f[i], v[i].value) for i in range(dim)]
        # -½ ‖∇v‖² - ½ Σ ‖zᵢ‖² in H(div)
        norm = [d for component in v for d in component.grad]
        norm += [form for field, div in z for form in (*field, div)]
        return Integrand(squares=[(1.0, r) for r in residuals], pairs=pairs, norm=norm)
