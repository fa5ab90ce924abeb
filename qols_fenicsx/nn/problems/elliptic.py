"""The second-order elliptic problem, and its rescaling to the reference domain."""

import torch
from torch import Tensor

from ..geometry.materials import Level, look_up, materials
from ..geometry.shape import Geometry, Shape, shape_of
from ..quadrature.level_sets import Anchors, find_anchors
from ..quadrature.rules import Rule
from .data import Boundary, Condition, Datum, assign_faces
from .interfaces import Interface, flux_sizes, levels_of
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
        interface: Where A jumps: a continuous function in torch operations that changes its sign
            there with a slope, such as `lambda x: x.norm(dim=1) - 0.5`; or a list of them.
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
        interface: Interface | None = None,
    ) -> None:
        data = diffusion, advection, reaction, source, dirichlet, neumann, interface
        super().__init__(domain, RescaledElliptic(shape_of(domain), *data))


class RescaledElliptic(Rescaled):
    """A `Problem`, divided by the `conductivity`, a typical A. Its methods give the data.

    Attributes:
        probes: Fixed random points in the domain, some of them in each material.
        flux_sizes: Of each material, if there are interfaces. The largest is one.
    """

    def __init__(
        self,
        shape: Shape,
        diffusion: Datum,
        advection: Datum | None,
        reaction: Datum | None,
        source: Datum,
        dirichlet: Condition | None,
        neumann: Condition | None,
        interface: Interface | None,
    ) -> None:
        super().__init__(shape)
        self._a, self._b, self._c, self._g = diffusion, advection, reaction, source
        self.diffusion_varies, self.has_advection = callable(diffusion), advection is not None
        pieces, free = assign_faces(shape, {"dirichlet": dirichlet, "neumann": neumann})
        pieces["neumann"].append((free, 0.0))
        self.boundaries = {name: Boundary(shape, name, pieces[name], ()) for name in pieces}

        # Evaluate unscaled first. Dividing the equation by a typical A makes its units drop out.
        self.conductivity = 1.0
        rule = self._check_rule("interior")
        x, self.levels = rule.points, levels_of(shape, interface)
        self.anchors = [self._find(level, x) for level in self.levels]
        eigenvalues = _eigenvalues(self._checked("diffusion", self.diffusion(x)))
        self.conductivity = power_of_two(eigenvalues.log().mean().exp())
        self.probes = self.across_interfaces(rule, torch.Generator().manual_seed(0)).points
        if self.levels:
            self._size_materials()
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
            flux = self._checked("neumann", self.neumann(rule := self._check_rule("neumann")))
            sizes.append(float((flux / self.flux_size(rule.points)).abs().mean()))
        # A unit source lifts the solution by about 1/2d against the boundary, or 1/c against c.
        damping = float(c.abs().mean()) + 2 * shape.dim * bool(self.boundaries["dirichlet"])
        sizes.append(float(((g - c * middle) / self.flux_size(x)).abs().mean()) / damping)
        # Data such as 300 ± 1 are shifted too; data that reach near zero are not.
        self.amplitude = power_of_two(*sizes, 1e-10 * abs(middle))
        self.offset = 2 * self.amplitude * round(middle / (2 * self.amplitude))

    def diffusion(self, x: Tensor) -> Tensor:
        """(n,) or (d, d, n)."""
        dim = self.shape.dim
        return self._evaluate(self._a, "diffusion", x, (), (dim, dim)) / self.conductivity

    def mean_diffusion(self, x: Tensor) -> Tensor:
        """The mean eigenvalue of A."""
        a = self.diffusion(x)
        return a if a.ndim == 1 else a.diagonal().mean(1)

    def flux_size(self, x: Tensor) -> Tensor | float:
        """Across interfaces, that of the material, or A where that is less."""
        if not self.levels:
            return 1.0
        return self.mean_diffusion(x).minimum(look_up(self.flux_sizes, materials(self.levels, x)))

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

    def _size_materials(self) -> None:
        _eigenvalues(self._checked("diffusion", self.diffusion(self.probes)))
        material = materials(self.levels, self.probes)
        held = material.mode().values  # if only a reaction holds the solution
        if self.boundaries["dirichlet"]:
            held = materials(self.levels, self._check_rule("dirichlet").points)
        sizes = flux_sizes(material, self.mean_diffusion(self.probes), held)
        self.conductivity *= max(sizes.values())
        self.flux_sizes = {k: size / max(sizes.values()) for k, size in sizes.items()}

    def _find(self, level: Level, x: Tensor) -> Anchors:
        self._checked("interface", level(x))
        try:
            with torch.enable_grad():
                torch.autograd.grad(level(y := x.clone().requires_grad_()).sum(), y)
        except RuntimeError as error:
            raise ValueError(
                "interface must be a continuous function in torch operations, which is zero on "
                "the interface: its gradient is needed. NumPy or booleans will not do."
            ) from error
        anchors = find_anchors(self.shape, level)
        if not len(anchors.points):
            raise ValueError(
                "interface must change its sign in the domain, but no such place was found."
            )
        self._samples.append(torch.tensor(anchors.sizes, dtype=x.dtype))
        return anchors


def _eigenvalues(diffusion: Tensor) -> Tensor:
    if diffusion.ndim == 3:
        matrices = diffusion.movedim(-1, 0)
        if (matrices - matrices.mT).abs().max() > 1e-6 * matrices.abs().max():
            raise ValueError("diffusion must be a symmetric matrix.")
        diffusion = torch.linalg.eigvalsh(matrices)
    if not (diffusion > 0).all():
        raise ValueError("diffusion must be positive (definite) everywhere in the domain.")
    return diffusion
