"""The Stokes equations, and their rescaling to the reference domain."""

from torch import Tensor

from ..geometry.shape import Geometry, Shape, shape_of
from ..quadrature.rules import Cells, Rule, gauss
from .data import Boundary, Condition, Datum, assign_faces
from .rescaled import BaseProblem, Rescaled, power_of_two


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
        data = viscosity, force, divergence, velocity
        super().__init__(domain, RescaledStokes(shape_of(domain), *data))


class RescaledStokes(Rescaled):
    """A `StokesProblem`, divided by the viscosity. Its methods give the data."""

    def __init__(
        self,
        shape: Shape,
        viscosity: float,
        force: Datum | None,
        divergence: Datum,
        velocity: Condition,
    ) -> None:
        super().__init__(shape)
        dim = shape.dim
        if dim not in (2, 3):
            raise ValueError(f"Stokes needs a domain in 2 or 3 dimensions, not {dim}.")
        if callable(viscosity) or not 0 < viscosity < float("inf"):
            raise ValueError(f"viscosity must be a positive number, not {viscosity!r}.")
        pieces, free = assign_faces(shape, {"velocity": velocity})
        if free.any():
            raise ValueError("velocity must cover the whole boundary.")
        self.boundaries = {"dirichlet": Boundary(shape, "velocity", pieces["velocity"], (dim,))}
        self.viscosity, self._g = float(viscosity), divergence
        self.divergence_varies = callable(divergence)
        self._f = [0.0] * dim if force is None else force

        x = self._check_rule("interior").points
        self.amplitude = power_of_two(
            self._checked("velocity", self.velocity(self._check_rule("dirichlet"))).abs().max(),
            self._checked("force", self.force(x)).abs().mean() / (2 * dim),
            self._checked("divergence", self.divergence(x)).abs().mean(),
        )
        self._check_balance()

    def _check_balance(self) -> None:
        cells, boundary = self.shape.cells, self.boundaries["dirichlet"]
        inside = gauss(cells, Cells.whole(cells).split(8), 4)
        rule = gauss(boundary.faces, Cells.whole(boundary.faces).split(32), 4)
        sources = self.divergence(inside.points) * inside.weights
        out = (self.velocity(rule) * boundary.normals[rule.patch].T).sum(0) * rule.weights
        # The allowance is for the quadrature of rough data.
        if abs(sources.sum() - out.sum()) > 0.01 * (sources.abs().sum() + out.abs().sum()) + 1e-6:
            unit = self.amplitude * self.shape.length ** (self.shape.dim - 1)
            raise ValueError(
                "The problem has no solution: velocity has a net outflow of "
                f"{unit * out.sum():.3g}, but divergence integrates to {unit * sources.sum():.3g}."
            )

    def force(self, x: Tensor) -> Tensor:
        scale = self.shape.length**2 / (self.viscosity * self.amplitude)
        return self._evaluate(self._f, "force", x, (self.shape.dim,)) * scale

    def divergence(self, x: Tensor) -> Tensor:
        return self._evaluate(self._g, "divergence", x) * (self.shape.length / self.amplitude)

    def velocity(self, rule: Rule) -> Tensor:
        return self.boundaries["dirichlet"].values(rule) / self.amplitude
