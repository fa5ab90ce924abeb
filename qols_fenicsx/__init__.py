"""Quasi-optimal least-squares methods on FEniCSx and PETSc.

The method is that of Monsuur, Smeets and Stevenson, arXiv:2412.05965.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qols_fenicsx import examples, goals, weights
    from qols_fenicsx.adaptivity.loop import adapt
    from qols_fenicsx.domains.domain import Domain
    from qols_fenicsx.engine.record import Level
    from qols_fenicsx.foreign_solution import assess
    from qols_fenicsx.forms.boundary_field import BoundaryField
    from qols_fenicsx.geometry.keys import union
    from qols_fenicsx.io.mesh_files import read_mesh
    from qols_fenicsx.la.saddle_point import ConvergenceError
    from qols_fenicsx.least_squares.functional import LeastSquares
    from qols_fenicsx.least_squares.stability import inf_sup
    from qols_fenicsx.plot.pictures import plot_convergence
    from qols_fenicsx.problems.elasticity import ElasticityProblem
    from qols_fenicsx.problems.elliptic import EllipticProblem
    from qols_fenicsx.problems.error_control import ErrorControl
    from qols_fenicsx.problems.problem import Problem
    from qols_fenicsx.problems.stiffness import orthotropic
    from qols_fenicsx.problems.stokes import StokesProblem
    from qols_fenicsx.problems.totals import total
    from qols_fenicsx.problems.varying import nonlinear, timed
    from qols_fenicsx.results import Certificate, Quantity
    from qols_fenicsx.solution import Solution, load
    from qols_fenicsx.solver import Solver, solve
    from qols_fenicsx.spaces.norms import (
        H1Norm,
        HcurlNorm,
        HdivNorm,
        L2Norm,
        Norm,
        StrainNorm,
        SumNorm,
    )
    from qols_fenicsx.system import System
    from qols_fenicsx.transients.course import Course
    from qols_fenicsx.transients.evolution import evolve
    from qols_fenicsx.vibration.loop import modes
    from qols_fenicsx.vibration.result import Modes

# The binary wheel finds its MPI library only if mpi4py has loaded it before DOLFINx is imported.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("mpi4py.MPI")

__all__ = [
    "BoundaryField",
    "Certificate",
    "ConvergenceError",
    "Course",
    "Domain",
    "ElasticityProblem",
    "EllipticProblem",
    "ErrorControl",
    "H1Norm",
    "HcurlNorm",
    "HdivNorm",
    "L2Norm",
    "LeastSquares",
    "Level",
    "Modes",
    "Norm",
    "Problem",
    "Quantity",
    "Solution",
    "Solver",
    "StokesProblem",
    "StrainNorm",
    "SumNorm",
    "System",
    "adapt",
    "assess",
    "evolve",
    "examples",
    "goals",
    "inf_sup",
    "load",
    "modes",
    "nonlinear",
    "orthotropic",
    "plot_convergence",
    "read_mesh",
    "solve",
    "timed",
    "total",
    "union",
    "weights",
]

# Names load on first use, so that `qols_fenicsx.nn` imports without DOLFINx.
_HOMES = {
    "geometry.keys": ["union"],
    "foreign_solution": ["assess"],
    "adaptivity.loop": ["adapt"],
    "results": ["Certificate", "Quantity"],
    "examples": ["examples"],
    "goals": ["goals"],
    "io.mesh_files": ["read_mesh"],
    "forms.boundary_field": ["BoundaryField"],
    "least_squares.functional": ["LeastSquares"],
    "least_squares.stability": ["inf_sup"],
    "domains.domain": ["Domain"],
    "plot.pictures": ["plot_convergence"],
    "problems.elasticity": ["ElasticityProblem"],
    "problems.elliptic": ["EllipticProblem"],
    "problems.error_control": ["ErrorControl"],
    "problems.problem": ["Problem"],
    "problems.stiffness": ["orthotropic"],
    "problems.stokes": ["StokesProblem"],
    "problems.totals": ["total"],
    "problems.varying": ["nonlinear", "timed"],
    "solution": ["Solution", "load"],
    "system": ["System"],
    "solver": ["Solver", "solve"],
    "la.saddle_point": ["ConvergenceError"],
    "engine.record": ["Level"],
    "spaces.norms": ["H1Norm", "HcurlNorm", "HdivNorm", "L2Norm", "Norm", "StrainNorm", "SumNorm"],
    "vibration.loop": ["modes"],
    "vibration.result": ["Modes"],
    "transients.course": ["Course"],
    "transients.evolution": ["evolve"],
    "weights": ["weights"],
}


def __getattr__(name: str) -> Any:
    home = next((home for home, names in _HOMES.items() if name in names), None)
    if home is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        for required in ("mpi4py.MPI", "petsc4py", "dolfinx"):
            importlib.import_module(required)
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"qols_fenicsx.{name} needs DOLFINx 0.11 with PETSc ({error}). Activate an "
            'environment that has it, or install the `binary` extra: pip install ".[binary]"'
        ) from error
    module = importlib.import_module(f"{__name__}.{home}")
    globals()[name] = module if name == home else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
