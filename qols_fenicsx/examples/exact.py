"""The exact solutions of the examples, as functions of the UFL coordinate, and errors from them."""

import dataclasses
from collections.abc import Callable
from math import cos as cosine
from math import pi

import numpy as np
import ufl
from dolfinx import fem
from ufl import as_vector, atan, atan2, conditional, cos, exp, grad, lt, sin, sqrt
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.parallel import total
from qols_fenicsx.problems.problem import carried_problem
from qols_fenicsx.solution import Solution
from qols_fenicsx.spaces.norms import H1Norm

KELLOGG_CONTRAST = 161.4476387975881


def _polar(x: Expr, start: float = 0.0) -> tuple[Expr, Expr]:
    """The radius, and the angle in [start, start + 2π)."""
    angle = atan2(x[1], x[0])
    return sqrt(x[0] ** 2 + x[1] ** 2), conditional(lt(angle, start), angle + 2 * pi, angle)


def mixed_corner(x: Expr) -> Expr:
    """r^½ sin(θ/2) in the upper half plane."""
    r, theta = _polar(x, -pi / 2)
    return sqrt(r) * sin(theta / 2)


def l_shape(x: Expr) -> Expr:
    """r^⅔ sin(2θ/3), for θ up to 3π/2."""
    r, theta = _polar(x, -pi / 4)
    return r ** (2 / 3) * sin(2 * theta / 3)


def slit(x: Expr) -> Expr:
    """r^½ sin(θ/2), for θ up to 2π."""
    r, theta = _polar(x)
    return sqrt(r) * sin(theta / 2)


def kellogg(x: Expr) -> Expr:
    """r^0.1 μ(θ), with a different cosine μ in each quadrant."""
    tau, rho, sigma = 0.1, pi / 4, -14.92256510455152
    r, theta = _polar(x)
    amplitudes = (pi / 2 - sigma, rho, sigma, pi / 2 - rho)
    phases = (pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma)
    mu = [cosine(tau * a) * cos(tau * (theta - p)) for a, p in zip(amplitudes, phases, strict=True)]
    upper = conditional(lt(theta, pi / 2), mu[0], mu[1])
    lower = conditional(lt(theta, 3 * pi / 2), mu[2], mu[3])
    return r**tau * conditional(lt(theta, pi), upper, lower)


def wave_front(x: Expr, steepness: float = 1000.0) -> Expr:
    """A circular front of radius 0.7 about (-0.05, -0.05)."""
    return atan(steepness * (sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))


def boundary_layer(x: Expr, epsilon: float = 0.1) -> Expr:
    """A wave with layers of width ε at x = 1 and y = 1."""
    layers = (1 - exp((x[0] - 1) / epsilon)) * (1 - exp((x[1] - 1) / epsilon))
    return layers * cos(pi * (x[0] + x[1]))


def fichera(x: Expr, exponent: float = 0.5) -> Expr:
    """A power of the distance to the origin."""
    return ufl.dot(x, x) ** (exponent / 2)


_STOKES_EXPONENT = 0.544483736782464


def _stream_profile(theta: Expr, order: int) -> Expr:
    """A derivative of the angular factor of the L-shape's stream function."""
    lam, turn = _STOKES_EXPONENT, order * pi / 2
    return sum(
        sign
        * k**order
        * (cosine(1.5 * pi * lam) * sin(k * theta + turn) / k - cos(k * theta + turn))
        for sign, k in ((1, 1 + lam), (-1, 1 - lam))
    )


def stokes_l_shape(x: Expr) -> Expr:
    """The velocity of Verfürth's flow around a re-entrant corner."""
    r, theta = _polar(x, -pi / 4)
    psi, slope = (1 + _STOKES_EXPONENT) * _stream_profile(theta, 0), _stream_profile(theta, 1)
    direction = [sin(theta) * psi + cos(theta) * slope, sin(theta) * slope - cos(theta) * psi]
    return r**_STOKES_EXPONENT * as_vector(direction)


def stokes_l_shape_pressure(x: Expr) -> Expr:
    """Its pressure at unit viscosity. The mean over the L-shape is zero, by symmetry."""
    lam = _STOKES_EXPONENT
    r, theta = _polar(x, -pi / 4)
    profile = (1 + lam) ** 2 * _stream_profile(theta, 1) + _stream_profile(theta, 3)
    return -(r ** (lam - 1)) * profile / (1 - lam)


def error(
    solution: Solution, u: Callable[[Expr], Expr], *, with_flux: bool = False, graded: bool = False
) -> float:
    """The H¹ error of a solution, by a quadrature of high degree.

    Args:
        solution: The solution.
        u: The exact solution.
        with_flux: Add the H(div) error of the flux, as the paper does in §7.1. This is for the
            Laplace equation, where the exact flux is ∇u and has no divergence.
        graded: Subdivide the cells at the origin. Otherwise a singularity there can put the
            result off by several percent.
    """
    if graded:
        bisection = Bisection(labelled_of(solution.domain))
        bisection.bisect(30 * np.all(cell_points(solution.domain.mesh) == 0, axis=2))
        refinement = bisection.finish()[1]
        fields = {name: refinement.function(field) for name, field in solution.fields.items()}
        solution = dataclasses.replace(solution, fields=fields)
    mesh = solution.u.function_space.mesh
    exact = u(ufl.SpatialCoordinate(mesh))
    square = (solution.u - exact) ** 2 + grad(solution.u - exact) ** 2
    if with_flux:
        square += (solution.flux - grad(exact)) ** 2 + ufl.div(solution.flux) ** 2
    degree = 2 * solution.u.ufl_element().embedded_superdegree + (
        12 if mesh.topology.dim == 2 else 4
    )
    local = fem.assemble_scalar(compile_form(square * ufl.dx, degree))
    return float(np.sqrt(total(mesh.comm, local)))


def energy_error(solution: Solution, u: Callable[[Expr], Expr], cells: int = 2000) -> float:
    """The energy error of an elliptic problem's solution, by a quadrature of high degree.

    Args:
        solution: The solution.
        u: The exact solution, which may be as singular at the origin as Kellogg's.
        cells: The mesh is bisected until it has about this many cells, and towards the origin.
    """
    if solution.problem.contact:
        raise ValueError("energy_error cannot see the jump of the exact solution at a contact.")
    labelled = labelled_of(solution.domain)
    times = max(int(np.log2(cells / labelled.num_cells)), 0)
    bisection = Bisection(labelled)
    is_origin = np.all(cell_points(labelled.mesh) == 0, axis=2)
    bisection.bisect(np.where(is_origin, 100 if labelled.dim == 2 else 24, times))
    refinement = bisection.finish()[1]
    problem, mesh = carried_problem(solution.problem, refinement), refinement.fine.mesh
    gap = refinement.function(solution.u) - u(ufl.SpatialCoordinate(mesh))
    reaction = None if problem.reaction is None else abs(problem.reaction)
    norm = H1Norm(problem.diffusion, reaction, boundary=problem.robin.map(lambda p: abs(p[0])))
    degree = 2 * solution.u.ufl_element().embedded_superdegree + (8 if labelled.dim == 2 else 4)
    return float(
        np.sqrt(total(mesh.comm, fem.assemble_scalar(compile_form(norm.form(gap, gap), degree))))
    )
