"""Ready problems, each on its coarsest mesh. `examples.exact` has their exact solutions."""

from collections.abc import Callable
from functools import partial
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from ufl import div, grad
from ufl.core.expr import Expr

from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import QUADRANTS, cubes, squares
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.stokes import StokesProblem

__all__ = [
    "advection",
    "anisotropy",
    "boundary_layer",
    "cavity",
    "exact",
    "fichera",
    "inclusion",
    "kellogg",
    "l_shape",
    "mixed_corner",
    "motz",
    "nafems_t4",
    "reaction",
    "rod",
    "slit",
    "stokes_l_shape",
    "wave_front",
]

_WORLD = MPI.COMM_WORLD


def _at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def _negative_x_axis(x: np.ndarray) -> np.ndarray:
    return (x[1] == 0) & (x[0] <= 0)


def mixed_corner(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """The paper's example (§7.1): Dirichlet and Neumann parts meet on a straight side."""
    domain = squares(comm, QUADRANTS[:2])
    return EllipticProblem(domain, neumann={_negative_x_axis: 0.0}, dirichlet=exact.mixed_corner)


def l_shape(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Laplace's equation at a re-entrant corner (NIST AMR 2)."""
    return EllipticProblem(squares(comm, QUADRANTS[:3]), dirichlet=exact.l_shape)


def slit(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Laplace's equation on a square, slit along the positive x-axis (NIST AMR 2)."""
    return EllipticProblem(squares(comm, QUADRANTS, slit=True), dirichlet=exact.slit)


def motz(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Motz's problem, whose solution is known as a series."""
    domain = squares(comm, QUADRANTS[:2])
    return EllipticProblem(domain, dirichlet={_negative_x_axis: 0.0, _at(0, 1): 500.0})


def kellogg(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Kellogg's checkerboard, whose solution behaves like r^0.1 (NIST AMR 11)."""
    domain = squares(comm, QUADRANTS)
    x = ufl.SpatialCoordinate(domain.mesh)
    diffusion = ufl.conditional(x[0] * x[1] > 0, exact.KELLOGG_CONTRAST, 1.0)
    return EllipticProblem(domain, diffusion=diffusion, dirichlet=exact.kellogg)


def wave_front(steepness: float = 1000.0, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Poisson's equation with a steep circular front (NIST AMR 9)."""
    u = partial(exact.wave_front, steepness=steepness)
    return EllipticProblem(squares(comm, [(0, 0)]), source=lambda x: -div(grad(u(x))), dirichlet=u)


def boundary_layer(epsilon: float = 0.1, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Advection and diffusion with layers at the outflow boundary (NIST AMR 6)."""
    u = partial(exact.boundary_layer, epsilon=epsilon)
    return EllipticProblem(
        squares(comm, QUADRANTS),
        diffusion=epsilon,
        advection=(2.0, 1.0),
        source=lambda x: -epsilon * div(grad(u(x))) + 2 * u(x).dx(0) + u(x).dx(1),
        dirichlet=u,
    )


def fichera(exponent: float = 0.5, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """A cube less one octant, with u = r^exponent. The source is given as a divergence."""
    octants = [corner for corner in product((-1, 0), repeat=3) if corner != (0, 0, 0)]
    u = partial(exact.fichera, exponent=exponent)
    return EllipticProblem(cubes(comm, octants), source_flux=lambda x: -grad(u(x)), dirichlet=u)


def nafems_t4(*, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """The NAFEMS T4 plate, heated on one side and cooled by convection on two."""
    return EllipticProblem(
        squares(comm, list(product(range(3), range(5))), side=0.2),
        diffusion=52.0,
        dirichlet={_at(1, 0): 100.0},
        robin={_at(0, 0.6): (750.0, 0.0), _at(1, 1): (750.0, 0.0)},
    )


def inclusion(contrast: float = 1e6, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """A square of another material inside (-1, 1)², with a unit source and u = x around it."""
    domain = squares(comm, list(product(range(-2, 2), repeat=2)), side=0.5)

    def diffusion(x: Expr) -> Expr:
        return ufl.conditional(ufl.max_value(abs(x[0]), abs(x[1])) < 0.5, contrast, 1.0)

    source = min(1.0, contrast)  # This keeps u of order one in an insulating square.
    return EllipticProblem(domain, diffusion=diffusion, source=source, dirichlet=lambda x: x[0])


def anisotropy(ratio: float = 1e3, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Diffusion that is strongest at 30° to the mesh, with a unit source and u = x around."""
    along = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    diffusion = np.eye(2) / ratio + (1 - 1 / ratio) * np.outer(along, along)
    domain = squares(comm, QUADRANTS)
    return EllipticProblem(domain, diffusion=diffusion, source=1.0, dirichlet=lambda x: x[0])


def reaction(rate: float = 1e8, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """-Δu + c u = c with u = 0 around: one, but for layers of width c^-½."""
    return EllipticProblem(squares(comm, QUADRANTS), reaction=rate, source=rate, dirichlet=0.0)


def advection(peclet: float = 1e3, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """Transport along the unit square, from u = 0 at the inflow to u = 1 at the outflow."""
    return EllipticProblem(
        squares(comm, [(0, 0)]),
        diffusion=1 / peclet,
        advection=(1.0, 0.0),
        dirichlet={_at(0, 0): 0.0, _at(0, 1): 1.0},
    )


def rod(length: int = 100, *, comm: MPI.Comm = _WORLD) -> EllipticProblem:
    """A rod of unit width, held at zero at one end and heated along its length."""
    domain = squares(comm, [(i, 0) for i in range(length)])
    return EllipticProblem(
        domain, source=lambda x: ufl.sin(np.pi * x[0] / length) / length, dirichlet={_at(0, 0): 0.0}
    )


def stokes_l_shape(viscosity: float = 1.0, *, comm: MPI.Comm = _WORLD) -> StokesProblem:
    """Verfürth's flow around a re-entrant corner."""
    domain = squares(comm, QUADRANTS[:3])
    return StokesProblem(domain, viscosity=viscosity, velocity=exact.stokes_l_shape)


def cavity(*, comm: MPI.Comm = _WORLD) -> StokesProblem:
    """The lid-driven cavity. Its data jump, so point values converge but the estimator cannot."""

    def walls(x: np.ndarray) -> np.ndarray:
        return _at(0, 0)(x) | _at(0, 1)(x) | _at(1, 0)(x)

    domain = squares(comm, list(product(range(2), repeat=2)), side=0.5)
    return StokesProblem(domain, velocity={_at(1, 1): (1.0, 0.0), walls: (0.0, 0.0)})
