"""The second-order elliptic problem, and its rescaling to the reference domain."""

import torch
from torch import Tensor

from ..geometry.shape import Geometry, Shape, shape_of
from ..quadrature.rules import Rule
from .data import Boundary, Condition, Datum, assign_faces
from .rescaled import BaseProblem, Rescaled, power_of_two


class Problem(BaseProblem):
    """The problem `-div(A∇u) + b·∇u + c u = g` with Dirichlet and Neumann data.

    A datum is a constant, or a function from an (n, d) tensor of points to a tensor with n rows.
    The points are float64 and on the CPU. A function may be written for NumPy arrays instead,
    unless its derivative is needed: that of the diffusion is, by pinn and by Gauss-Newton on
    all but the first-order methods.

    A boundary condition is a dict `{predicate: datum}`, where the predicate maps points to n
    booleans and so picks whole faces, or a bare datum, which covers the faces that no predicate
    picks. Faces without a condition are insulated.

    Args:
        domain: A `Polygon` or `Boxes`.
        diffusion: A, a positive scalar or a symmetric positive definite (d, d) matrix.
        advection: b, a vector.
        reaction: c.
        source: g.
        dirichlet: The value of u.
        neumann: The value of n·A∇u, with n the outward normal.
    """

    def __init__(
        self,
        domain: Geometry,
        *,
        diffusion: Datum = 1.0,
        advection: Datum | None = None,
        reaction: Datum | None = None,
        source: Datum = 0.0,
        dirichlet: Condition | None = None,
        neumann: Condition | None = None,
    ) -> None:
        data = diffusion, advection, reaction, source, dirichlet, neumann
        super().__init__(domain, RescaledElliptic(shape_of(domain), *data))


class RescaledElliptic(Rescaled):
    """A `Problem`, divided by the `conductivity`, a typical A. Its methods give the data."""

    def __init__(
        self,
        shape: Shape,
        diffusion: Datum,
        advection: Datum | None,
        reaction: Datum | None,
        source: Datum,
        dirichlet: Condition | None,
        neumann: Condition | None,
    ) -> None:
        super().__init__(shape)
        self._a, self._b, self._c, self._g = diffusion, advection, reaction, source
        self.diffusion_varies, self.has_advection = callable(diffusion), advection is not None
        pieces, free = assign_faces(shape, {"dirichlet": dirichlet, "neumann": neumann})
        pieces["neumann"].append((free, 0.0))
        self.boundaries = {name: Boundary(shape, name, pieces[name], ()) for name in pieces}

        # Evaluate unscaled first. Dividing the equation by a typical A makes its units drop out.
        self.conductivity = 1.0
        x = self._check_rule("interior").points
        eigenvalues = _eigenvalues(self._checked("diffusion", self.diffusion(x)))
        self.conductivity = power_of_two(eigenvalues.log().mean().exp())
        for component in self.advection(x):
            self._checked("advection", component)
        c = self._checked("reaction", self.reaction(x) + torch.zeros(len(x)))
        g = self._checked("source", self.source(x))
        sizes, middle = [], 0.0
        if self.boundaries["dirichlet"]:
            h = self._checked("dirichlet", self.dirichlet(self._check_rule("dirichlet")))
            sizes.append(float(h.max() - h.min()))
            middle = float(h.max() + h.min()) / 2
        elif not c.any():
            raise ValueError(
                "Without dirichlet data or a reaction, the solution is not unique. "
                "Give dirichlet= on a part of the boundary."
            )
        if self.boundaries["neumann"]:
            flux = self._checked("neumann", self.neumann(self._check_rule("neumann")))
            sizes.append(float(flux.abs().mean()))
        # A unit source lifts the solution by about 1/2d against the boundary, or 1/c against c.
        damping = float(c.abs().mean()) + 2 * shape.dim * bool(self.boundaries["dirichlet"])
        sizes.append(float((g - c * middle).abs().mean()) / damping)
        # Data such as 300 ± 1 are shifted too; data that reach near zero are not.
        self.amplitude = power_of_two(*sizes, 1e-10 * abs(middle))
        self.offset = 2 * self.amplitude * round(middle / (2 * self.amplitude))

    def diffusion(self, x: Tensor) -> Tensor:
        """(n,) or (d, d, n)."""
        dim = self.shape.dim
        return self._evaluate(self._a, "diffusion", x, (), (dim, dim)) / self.conductivity

    def advection(self, x: Tensor) -> list[Tensor]:
        """The components of b, or an empty list."""
        if self._b is None:
            return []
        b = self._evaluate(self._b, "advection", x, (self.shape.dim,))
        return list(b * (self.shape.length / self.conductivity))

    def reaction(self, x: Tensor) -> Tensor | float:
        if self._c is None:
            return 0.0
        return self._evaluate(self._c, "reaction", x) * (self.shape.length**2 / self.conductivity)

    def source(self, x: Tensor) -> Tensor:
        g = self._evaluate(self._g, "source", x) * (self.shape.length**2 / self.conductivity)
        return (g - self.reaction(x) * self.offset) / self.amplitude

    def dirichlet(self, rule: Rule) -> Tensor:
        return (self.boundaries["dirichlet"].values(rule) - self.offset) / self.amplitude

    def neumann(self, rule: Rule) -> Tensor:
        scale = self.shape.length / (self.conductivity * self.amplitude)
        return self.boundaries["neumann"].values(rule) * scale


def _eigenvalues(diffusion: Tensor) -> Tensor:
    if diffusion.ndim == 3:
        matrices = diffusion.movedim(-1, 0)
        if (matrices - matrices.mT).abs().max() > 1e-6 * matrices.abs().max():
            raise ValueError("diffusion must be a symmetric matrix.")
        diffusion = torch.linalg.eigvalsh(matrices)
    if not (diffusion > 0).all():
        raise ValueError("diffusion must be positive (definite) everywhere in the domain.")
    return diffusion
