"""Rates, fluxes and iterations on the shells between the radii 1 and 2, curved and straightened.

Run `python benchmarks/curved.py [FORMULATION...] [--dim D]`, alone or under mpirun. It needs the
`cad` extra.
"""

import argparse
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import qols_fenicsx as qols

COMM = MPI.COMM_WORLD
GEOMETRY = {
    2: "Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1};\n"
    "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};",
    3: "Sphere(1) = {0, 0, 0, 2}; Sphere(2) = {0, 0, 0, 1};\n"
    "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};",
}
# By dimension: the size and order of the first mesh, and how often its size is halved.
MESHES = {2: (0.52, 5, 3), 3: (0.72, 4, 1)}
FLUX = {2: 2 * np.pi / np.log(2), 3: 8 * np.pi}


def say(*cells: object) -> None:
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def shell(dim: int) -> qols.Domain:
    size, order, _ = MESHES[dim]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shell.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{GEOMETRY[dim]}\n')
        return qols.read_mesh(path, size=size, order=order)


def solve(domain: qols.Domain, formulation: str, degree: int) -> qols.Solution:
    """Solve with u = 1 inside and 0 outside."""
    inner, outer = (
        (lambda x: np.linalg.norm(x, axis=0) < 1.5),
        (lambda x: np.linalg.norm(x, axis=0) > 1.5),
    )
    problem = qols.EllipticProblem(domain, dirichlet={inner: 1.0, outer: 0.0})
    return qols.solve(problem, degree=degree, formulation=formulation, rtol=1e-8)


def errors(solution: qols.Solution) -> tuple[float, float]:
    """The error in ∇u, and the relative error in the flux, taken as ∫ |∇u|²."""
    mesh = solution.domain.mesh
    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)
    r = ufl.sqrt(ufl.dot(x, x))
    exact = ufl.grad(1 - ufl.ln(r) / np.log(2) if dim == 2 else 2 / r - 1)
    is_continuous = solution.u.ufl_element().sobolev_space == ufl.H1
    found, dx = ufl.grad(solution.u) if is_continuous else solution.flux, ufl.dx(degree=12)
    square, flux = (
        COMM.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))
        for integrand in ((found - exact) ** 2, found**2)
    )
    return np.sqrt(square), abs(flux / FLUX[dim] - 1)


def halved(domain: qols.Domain, times: int) -> qols.Domain:
    """Cut each cell into 2^d, again and again. That is conforming without any further cut."""
    dim = domain.mesh.topology.dim
    return domain.refined(dim * times, np.arange(domain.mesh.topology.index_map(dim).size_local))


def study(dim: int, formulation: str, degree: int, halvings: int | None) -> None:
    curved = shell(dim)
    straight, before = qols.Domain(curved.mesh, curved=False), None
    for times in range(1 + (MESHES[dim][2] if halvings is None else halvings)):
        solution, twin = (solve(halved(d, times), formulation, degree) for d in (curved, straight))
        (error, flux), level = errors(solution), solution.history[-1]
        order, before = f"{np.log2(before / error):.2f}" if before else "", error
        figures = f"{level.estimator:.2e}", f"{error:.2e}", order, f"{flux:.1e}"
        counts = level.iterations, twin.iterations
        say(formulation, f"{level.cells:,}", *figures, *counts, level.solver)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "formulations", nargs="*", default=["mild", "mild-weak", "second-order", "ultra-weak"]
    )
    parser.add_argument("--dim", type=int, choices=(2, 3), default=2)
    parser.add_argument("--degree", type=int, default=2, help="one less for ultra-weak")
    parser.add_argument("--halvings", type=int, help="of the mesh size")
    args = parser.parse_args()
    say(
        "formulation",
        "cells",
        "estimator",
        "error",
        "order",
        "flux off by",
        "iterations",
        "straight",
        "solver",
    )
    for name in args.formulations:
        study(args.dim, name, args.degree - (name == "ultra-weak"), args.halvings)
