"""Standard Galerkin solvers in DOLFINx.

Each gives a dict of figures. Its "seconds" holds the time by phase, and "total" their sum. Errors
are computed outside that time. Call a function twice to time it with a warm form cache.
"""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dx, grad, inner

Formula = Callable[[ufl.SpatialCoordinate], ufl.core.expr.Expr]

_GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg", "ksp_error_if_not_converged": True}
_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
    "ksp_error_if_not_converged": True,
}


def galerkin(mesh: dmesh.Mesh, degree: int) -> dict[str, Any]:
    """CG with GAMG on the example of §7.1 of Monsuur, Smeets and Stevenson (arXiv:2412.05965).

    The mesh must cover (-1, 1) × (0, 1) and have a vertex at the origin. "error" is in H¹.
    """
    start = time.perf_counter()
    space = fem.functionspace(mesh, ("Lagrange", degree))
    data = fem.Function(space)
    data.interpolate(lambda x: np.sqrt(x[0] + 1j * np.abs(x[1])).imag)
    facets = _boundary(mesh)
    middle = dmesh.compute_midpoints(mesh, 1, facets)
    facets = facets[(middle[:, 1] > 0) | (middle[:, 0] > 0)]
    condition = fem.dirichletbc(data, fem.locate_dofs_topological(space, 1, facets))
    v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        inner(grad(v), grad(w)) * dx,
        fem.Constant(mesh, 0.0) * w * dx,
        bcs=[condition],
        petsc_options_prefix="peer_galerkin_",
        petsc_options=_GAMG,
    )
    u, result = _solve(problem, start)

    # Quadrature misses the singularity of the exact gradient, so that term is integrated by parts.
    x = ufl.SpatialCoordinate(mesh)
    radius, angle = ufl.sqrt(inner(x, x)), ufl.atan2(abs(x[1]), x[0])
    exact = ufl.sqrt(radius) * ufl.sin(angle / 2)
    gradient = ufl.as_vector([-ufl.sin(angle / 2), ufl.cos(angle / 2)]) / (2 * ufl.sqrt(radius))
    square = _integral(
        mesh,
        ((u - exact) ** 2 + inner(grad(u), grad(u))) * dx(degree=2 * degree + 4)
        + (exact - 2 * u) * inner(gradient, ufl.FacetNormal(mesh)) * ufl.ds(degree=2 * degree + 12),
    )
    return result | {
        "iterations": problem.solver.getIterationNumber(),
        "error": float(np.sqrt(square)),
    }


def taylor_hood(
    mesh: dmesh.Mesh,
    force: ufl.core.expr.Expr | None,
    velocity: Formula,
    pressure: Formula,
    *,
    degree: int = 2,
) -> dict[str, Any]:
    """Taylor-Hood elements with MUMPS, for Stokes flow with viscosity 1.

    Args:
        mesh: Triangles or tetrahedra.
        force: A UFL vector on the mesh, or None.
        velocity: The exact velocity, from the UFL coordinate. It gives the boundary values.
        pressure: The exact pressure, up to a constant.
        degree: The degree of the velocity.

    Returns:
        Also "velocity_error" in H¹, and "velocity_l2_error" and "pressure_error" in L².
    """
    start = time.perf_counter()
    x, dim = ufl.SpatialCoordinate(mesh), mesh.topology.dim
    space = _mixed_space(mesh, degree)
    velocities = space.sub(0).collapse()[0]
    data = fem.Function(velocities)
    data.interpolate(fem.Expression(velocity(x), velocities.element.interpolation_points))
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), dim - 1, _boundary(mesh))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    if force is None:
        force = fem.Constant(mesh, np.zeros(dim))
    problem = LinearProblem(
        # The tiny mass term fixes the pressure's constant, and leaves no zero pivot.
        (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-10 * p * q) * dx,
        inner(force, v) * dx(degree=2 * degree + 2),
        bcs=[fem.dirichletbc(data, dofs, space.sub(0))],
        petsc_options_prefix="peer_taylor_hood_",
        petsc_options=_MUMPS,
    )
    solution, result = _solve(problem, start)

    u, p = ufl.split(solution)
    fine = dx(domain=mesh, degree=2 * degree + 4)
    gap = u - velocity(x)
    mean = _integral(mesh, (p - pressure(x)) * fine) / _integral(mesh, 1 * fine)
    squares = {
        "velocity_error": inner(gap, gap) + inner(grad(gap), grad(gap)),
        "velocity_l2_error": inner(gap, gap),
        "pressure_error": (p - pressure(x) - fem.Constant(mesh, mean)) ** 2,
    }
    return result | {name: _integral(mesh, s * fine) ** 0.5 for name, s in squares.items()}


def heated(
    mesh: dmesh.Mesh, diffusion: Any, base: Callable, degree: int
) -> tuple[fem.Function, dict]:
    """CG with GAMG for a unit source, with u = 0 on the base."""
    space = fem.functionspace(mesh, ("Lagrange", degree))
    facets = dmesh.locate_entities_boundary(mesh, 2, base)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        diffusion * inner(grad(u), grad(v)) * dx,
        v * dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 2, facets), space)],
        petsc_options_prefix="peer_heated_",
        petsc_options=_GAMG,
    )
    return problem.solve(), _figures(problem)


def bracket(mesh: dmesh.Mesh, young: float, poisson: float) -> tuple[fem.Function, dict]:
    """Quadratic displacements by CG with GAMG, held at x = 0 and pressed at z = 6."""
    space = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    facets = dmesh.locate_entities_boundary(mesh, 2, lambda x: x[0] < 1e-9)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu = young / (2 + 2 * poisson)
    lam = 2 * mu * poisson / (1 - 2 * poisson)
    top = ufl.conditional(ufl.SpatialCoordinate(mesh)[2] > 6 - 1e-9, 1.0, 0.0)
    problem = LinearProblem(
        (2 * mu * inner(ufl.sym(grad(u)), grad(v)) + lam * div(u) * div(v)) * dx,
        -top * v[2] * ufl.ds,
        bcs=[fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, facets), space)],
        petsc_options_prefix="peer_bracket_",
        petsc_options=_GAMG,
    )
    points = PETSc.Vec().createWithArray(space.tabulate_dof_coordinates().ravel(), bsize=3)
    problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    return problem.solve(), _figures(problem)


def driven(flow: Any, degree: int) -> tuple[fem.Function, dict]:
    """Taylor-Hood with MUMPS, for a `StokesProblem` of unit viscosity with velocity and outflow."""
    mesh, d = flow.domain.mesh, flow.domain.mesh.topology.dim
    space = _mixed_space(mesh, degree)
    velocities, conditions = space.sub(0).collapse()[0], []
    facets = mesh.topology.connectivity(d, d - 1).array
    for part in flow.velocity.parts:
        data, points = fem.Function(velocities), velocities.element.interpolation_points
        data.interpolate(
            fem.Expression(part.value + fem.Constant(mesh, np.zeros(d)), points, mesh.comm)
        )
        dofs = fem.locate_dofs_topological((space.sub(0), velocities), d - 1, facets[part.sides])
        conditions.append(fem.dirichletbc(data, dofs, space.sub(0)))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    pushed = flow.outflow.map(lambda P: -P * inner(ufl.FacetNormal(mesh), v)).integral()
    problem = LinearProblem(
        (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-10 * p * q) * dx,
        inner(fem.Constant(mesh, np.zeros(d)), v) * dx + pushed,
        bcs=conditions,
        petsc_options_prefix="peer_driven_",
        petsc_options=_MUMPS,
    )
    return problem.solve().sub(0).collapse(), {"unknowns": problem.x.getSize()}


def mean_flow(u: fem.Function) -> float:
    """The integral of the first component."""
    return _integral(u.function_space.mesh, u[0] * dx)


def _figures(problem: LinearProblem) -> dict:
    return {"unknowns": problem.x.getSize(), "iterations": problem.solver.getIterationNumber()}


def _mixed_space(mesh: dmesh.Mesh, degree: int) -> fem.FunctionSpace:
    elements = [
        basix.ufl.element("Lagrange", mesh.basix_cell(), degree, shape=(mesh.topology.dim,)),
        basix.ufl.element("Lagrange", mesh.basix_cell(), degree - 1),
    ]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def _boundary(mesh: dmesh.Mesh) -> np.ndarray:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dmesh.exterior_facet_indices(mesh.topology)


def _solve(problem: LinearProblem, start: float) -> tuple[fem.Function, dict[str, Any]]:
    ready = time.perf_counter()
    solution = problem.solve()
    end = time.perf_counter()
    return solution, {
        "seconds": {"spaces": ready - start, "assemble and solve": end - ready},
        "total": end - start,
        "unknowns": problem.x.getSize(),
    }


def _integral(mesh: dmesh.Mesh, form: ufl.Form) -> float:
    return mesh.comm.allreduce(float(fem.assemble_scalar(fem.form(form))), op=MPI.SUM)
