"""The second-order elliptic problem, and its rescaling to the reference domain."""

import math

import torch
from torch import Tensor

from .data import Boundary, Condition, Datum, assign_faces, evaluate
from .geometry import Geometry, Patches
from .quadrature import Rule, monte_carlo


class BaseProblem:
    """What every problem has: a domain, regions to integrate over, and the scale of its solution.

    Networks approximate `(u - _offset) / _amplitude` in reference coordinates.

    Attributes:
        domain: The `Polygon` or `Boxes`.
    """

    _boundaries: dict[str, Boundary]
    _amplitude: float
    _offset: float = 0.0

    def __init__(self, domain: Geometry) -> None:
        if not isinstance(domain, Geometry):
            raise TypeError(
                f"domain must be an nn.Polygon or nn.Boxes, not {type(domain).__name__}."
            )
        self.domain = domain
        self._samples: list[Tensor] = []

    @property
    def _regions(self) -> dict[str, Patches]:
        faces = {name: part.faces for name, part in self._boundaries.items() if part}
        return {"interior": self.domain._cells, **faces}

    @property
    def _fingerprint(self) -> list[Tensor]:
        """Numbers by which a checkpoint knows this problem from another."""
        domain = self.domain
        geometry = [domain._centre, torch.tensor(domain._length), domain._faces.origins]
        parts = [*geometry, self._boundaries["dirichlet"].index, *self._samples]
        return [part.double().flatten() for part in parts]

    def _probe(self, region: str) -> Rule:
        """The fixed points at which the data are checked and sized."""
        return monte_carlo(self._regions[region], 1000, torch.Generator().manual_seed(0))

    def _checked(self, name: str, values: Tensor) -> Tensor:
        """Check probed data, and keep a few values for the fingerprint."""
        if not values.isfinite().all():
            raise ValueError(
                f"{name} is not finite (NaN or infinite) at some points of the domain."
            )
        self._samples.append(values[..., ::10].clone())
        return values

    def _evaluate(self, datum: Datum, name: str, x: Tensor, *shapes: tuple[int, ...]) -> Tensor:
        return evaluate(datum, name, self.domain._from_reference(x), *shapes)


def power_of_two(*sizes: Tensor | float) -> float:
    """The power of two nearest to the largest size, so that data of size 1 stay as they are."""
    largest = max(map(float, sizes))
    return 2.0 ** round(math.log2(largest)) if largest > 0 else 1.0


class Problem(BaseProblem):
    """The problem `-div(A∇u) + b·∇u + c u = g` with Dirichlet and Neumann data.

    A datum is a constant, or a function from an (n, d) tensor of points to a tensor with n rows.
    The points are float64 and on the CPU. A boundary condition is a dict `{predicate: datum}`,
    where the predicate maps points to n booleans and so picks whole faces, or a bare datum, which
    covers the faces that no predicate picks. Faces without a condition are insulated.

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
        super().__init__(domain)
        self._a, self._b, self._c, self._g = diffusion, advection, reaction, source
        pieces, free = assign_faces(domain, {"dirichlet": dirichlet, "neumann": neumann})
        pieces["neumann"].append((free, 0.0))
        self._boundaries = {name: Boundary(domain, name, pieces[name], ()) for name in pieces}

        # Evaluate unscaled first. Dividing the equation by a typical A makes its units drop out.
        self._conductivity = self._amplitude = 1.0
        x = self._probe("interior").points
        eigenvalues = _eigenvalues(self._checked("diffusion", self._diffusion(x)))
        self._conductivity = power_of_two(eigenvalues.log().mean().exp())
        for component in self._advection(x):
            self._checked("advection", component)
        c = self._checked("reaction", self._reaction(x) + torch.zeros(len(x)))
        g = self._checked("source", self._source(x))
        sizes, middle = [], 0.0
        if self._boundaries["dirichlet"]:
            h = self._checked("dirichlet", self._dirichlet(self._probe("dirichlet")))
            sizes.append(float(h.max() - h.min()))
            middle = float(h.max() + h.min()) / 2
        elif not c.any():
            raise ValueError(
                "Without dirichlet data or a reaction, the solution is not unique. "
                "Give dirichlet= on a part of the boundary."
            )
        if self._boundaries["neumann"]:
            flux = self._checked("neumann", self._neumann(self._probe("neumann")))
            sizes.append(float(flux.abs().mean()))
        # A unit source lifts the solution by about 1/2d against the boundary, or 1/c against c.
        damping = float(c.abs().mean()) + 2 * domain.dim * bool(self._boundaries["dirichlet"])
        sizes.append(float((g - c * middle).abs().mean()) / damping)
        # Data such as 300 ± 1 are shifted too; data that reach near zero are not.
        self._amplitude = power_of_two(*sizes, 1e-10 * abs(middle))
        self._offset = 2 * self._amplitude * round(middle / (2 * self._amplitude))

    # The data of the rescaled problem follow, at points in reference coordinates.

    def _diffusion(self, x: Tensor) -> Tensor:
        """(n,) or (d, d, n)."""
        dim = self.domain.dim
        return self._evaluate(self._a, "diffusion", x, (), (dim, dim)) / self._conductivity

    def _advection(self, x: Tensor) -> list[Tensor]:
        """The components of b, or an empty list."""
        if self._b is None:
            return []
        b = self._evaluate(self._b, "advection", x, (self.domain.dim,))
        return list(b * (self.domain._length / self._conductivity))

    def _reaction(self, x: Tensor) -> Tensor | float:
        if self._c is None:
            return 0.0
        return self._evaluate(self._c, "reaction", x) * (
            self.domain._length**2 / self._conductivity
        )

    def _source(self, x: Tensor) -> Tensor:
        g = self._evaluate(self._g, "source", x) * (self.domain._length**2 / self._conductivity)
        return (g - self._reaction(x) * self._offset) / self._amplitude

    def _dirichlet(self, rule: Rule) -> Tensor:
        return (self._boundaries["dirichlet"].values(rule) - self._offset) / self._amplitude

    def _neumann(self, rule: Rule) -> Tensor:
        scale = self.domain._length / (self._conductivity * self._amplitude)
        return self._boundaries["neumann"].values(rule) * scale


def _eigenvalues(diffusion: Tensor) -> Tensor:
    if diffusion.ndim == 3:
        matrices = diffusion.movedim(-1, 0)
        if (matrices - matrices.mT).abs().max() > 1e-6 * matrices.abs().max():
            raise ValueError("diffusion must be a symmetric matrix.")
        diffusion = torch.linalg.eigvalsh(matrices)
    if not (diffusion > 0).all():
        raise ValueError("diffusion must be positive (definite) everywhere in the domain.")
    return diffusion
