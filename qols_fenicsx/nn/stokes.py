"""The Stokes equations in velocity, pressure and vorticity (the paper's §5)."""

from torch import Tensor

from .data import Boundary, Condition, Datum, assign_faces
from .forms import Field, Form, Integrand, dot, total
from .geometry import Geometry
from .losses import Loss
from .problem import BaseProblem, power_of_two
from .quadrature import Cells, Rule, gauss


class StokesProblem(BaseProblem):
    """The problem `-ν Δu + ∇p = f`, `div u = g`, with u given on the boundary.

    The pressure has mean zero. Data are given as for `Problem`.

    Args:
        domain: A `Polygon`, or `Boxes` in two or three dimensions.
        viscosity: ν, a positive number.
        force: f, a vector. Zero by default.
        divergence: g. Its integral must equal the outflow through the boundary.
        velocity: The value of u, on the whole boundary.
    """

    def __init__(
        self,
        domain: Geometry,
        *,
        viscosity: float = 1.0,
        force: Datum | None = None,
        divergence: Datum = 0.0,
        velocity: Condition,
    ) -> None:
        super().__init__(domain)
        dim = domain.dim
        if dim not in (2, 3):
            raise ValueError(f"Stokes needs a domain in 2 or 3 dimensions, not {dim}.")
        if callable(viscosity) or not 0 < viscosity < float("inf"):
            raise ValueError(f"viscosity must be a positive number, not {viscosity!r}.")
        pieces, free = assign_faces(domain, {"velocity": velocity})
        if free.any():
            raise ValueError("velocity must cover the whole boundary.")
        self._boundaries = {"dirichlet": Boundary(domain, "velocity", pieces["velocity"], (dim,))}
        self._viscosity, self._g = float(viscosity), divergence
        self._f = [0.0] * dim if force is None else force

        self._amplitude = 1.0
        x = self._probe("interior").points
        self._amplitude = power_of_two(
            self._checked("velocity", self._velocity(self._probe("dirichlet"))).abs().max(),
            self._checked("force", self._force(x)).abs().mean() / (2 * dim),
            self._checked("divergence", self._divergence(x)).abs().mean(),
        )
        self._check_balance()

    def _check_balance(self) -> None:
        cells, boundary = self.domain._cells, self._boundaries["dirichlet"]
        inside = gauss(cells, Cells.whole(cells).split(8), 4)
        rule = gauss(boundary.faces, Cells.whole(boundary.faces).split(32), 4)
        made = self._divergence(inside.points) * inside.weights
        out = (self._velocity(rule) * boundary.normals[rule.patch].T).sum(0) * rule.weights
        # The allowance is for the quadrature of rough data.
        if abs(made.sum() - out.sum()) > 0.01 * (made.abs().sum() + out.abs().sum()) + 1e-6:
            unit = self._amplitude * self.domain._length ** (self.domain.dim - 1)
            raise ValueError(
                "The problem has no solution: velocity has a net outflow of "
                f"{unit * out.sum():.3g}, but divergence integrates to {unit * made.sum():.3g}."
            )

    # The data of the rescaled problem, in which ν = 1, at points in reference coordinates.

    def _force(self, x: Tensor) -> Tensor:
        scale = self.domain._length**2 / (self._viscosity * self._amplitude)
        return self._evaluate(self._f, "force", x, (self.domain.dim,)) * scale

    def _divergence(self, x: Tensor) -> Tensor:
        return self._evaluate(self._g, "divergence", x) * (self.domain._length / self._amplitude)

    def _velocity(self, rule: Rule) -> Tensor:
        return self._boundaries["dirichlet"].values(rule) / self._amplitude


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

    problem: StokesProblem

    def __init__(self, problem: StokesProblem, method: str) -> None:
        if method not in ("qols1", "qols1-laplace"):
            raise ValueError(f"A Stokes problem takes 'qols1' or 'qols1-laplace', not {method!r}.")
        self.problem, self.potential = problem, method.endswith("laplace")
        dim, rate = problem.domain.dim, problem._amplitude / problem.domain._length
        self.stride = 1 if self.potential else dim
        self.test_outputs = dim + dim * self.stride
        self.fields = {
            "u": (dim, problem._amplitude),
            "pressure": (1, rate * problem._viscosity),
            "vorticity": (2 * dim - 3, rate),
        }

    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior" or "dirichlet"."""
        x, dim = rule.points, self.problem.domain.dim
        outputs = [Field.output(i, dim) for i in range(self.trial_outputs)]
        u, p, omega = outputs[:dim], outputs[dim].value, [o.value for o in outputs[dim + 1 :]]
        z = [self._hdiv_test(dim + i * self.stride, x, self.potential) for i in range(dim)]
        if region == "dirichlet":  # Σ (uᵢ - hᵢ, n·zᵢ)
            h, normal = self.problem._velocity(rule), self._normal(region, rule)
            return Integrand(pairs=[(u[i].value - h[i], dot(z[i][0], normal)) for i in range(dim)])

        f, g = self.problem._force(x), self.problem._divergence(x)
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
