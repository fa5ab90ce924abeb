"""The cases of speed.py on meshes from Gmsh. Each returns a function that does the timed work."""

from collections.abc import Callable
from typing import Any

import continuum_cases
import numpy as np
import parts
import peers_dolfinx

import qols_fenicsx as qols

type Work = Callable[[], dict]

# A size at which a run is quick, and takes the same paths as a large one.
_WARM_UP = 0.3


def summary(solution: qols.Solution) -> dict:
    last = solution.history[-1]
    return {
        "cells": last.cells,
        "unknowns": last.dofs,
        "iterations": last.iterations,
        "solver": last.solver,
        "eta": last.estimator,
    }


def _warmed(solve: Callable[[Any], dict], make: Callable[[float], Any], size: float) -> Work:
    solve(make(max(_WARM_UP, 2 * size)))
    made = make(size)
    return lambda: solve(made)


def ours(
    name: str, size: float, degree: int, formulation: str = "mild", data: str = "heated"
) -> Work:
    """From the DOLFINx mesh to the estimator."""

    def solve(read: qols.Domain) -> dict:
        problem = getattr(parts, data)(qols.Domain(read.mesh, cell_tags=read.cell_tags))
        return summary(qols.solve(problem, degree=degree, formulation=formulation))

    return _warmed(solve, lambda size: parts.part(name, size), size)


def galerkin(name: str, size: float, degree: int) -> Work:
    def solve(problem: qols.EllipticProblem) -> dict:
        return peers_dolfinx.heated(problem.domain.mesh, problem.diffusion, parts.base, degree)[1]

    return _warmed(solve, lambda size: parts.heated(parts.part(name, size)), size)


def boundary_layer(degree: int) -> Work:
    def rim(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0] - 0.7, x[1] - 0.5) < 0.21

    domain = parts.boundary_layer().refined(2)
    problem = qols.EllipticProblem(domain, source=1.0, dirichlet={rim: lambda x: x[0]})
    return lambda: summary(qols.solve(problem, degree=degree))


def pipe(size: float, method: str) -> Work:
    def solve(problem: qols.StokesProblem) -> dict:
        if method == "ours":
            figures, u = summary(solution := qols.solve(problem)), solution.u
        else:
            u, figures = peers_dolfinx.driven(problem, 2)
        return figures | {"flow over π/32": 8 / np.pi * peers_dolfinx.mean_flow(u)}

    return _warmed(solve, continuum_cases.pipe, size)


def bracket(size: float, method: str) -> Work:
    def solve(problem: qols.ElasticityProblem) -> dict:
        if method == "ours":
            figures, u = summary(solution := qols.solve(problem)), solution.u
        else:
            u, figures = peers_dolfinx.bracket(problem.domain.mesh, 210e3, 0.3)
        return figures | {"sag in 1e-3": -1e3 * u.x.array[2::3].min()}

    return _warmed(solve, continuum_cases.bracket, size)


def certified(example: str, accuracy: float) -> Work:
    """`adapt` to an accuracy, with the degree and the formulation of its choice."""
    make, exact = getattr(qols.examples, example), getattr(qols.examples.exact, example)
    found = [qols.adapt(make(), accuracy=accuracy, progress=False)]
    error = qols.examples.exact.error(found.pop(), exact, graded=True)
    return lambda: summary(qols.adapt(make(), accuracy=accuracy, progress=False)) | {"error": error}


def estimated(example: str, degree: int, formulation: str, max_dofs: int) -> Work:
    """`adapt` by the estimator alone, to a size."""
    make, exact = getattr(qols.examples, example), getattr(qols.examples.exact, example)
    keywords = {"degree": degree, "formulation": formulation, "max_dofs": max_dofs}
    error = qols.examples.exact.error(
        qols.adapt(make(), progress=False, **keywords), exact, graded=True
    )
    return lambda: summary(qols.adapt(make(), progress=False, **keywords)) | {"error": error}
