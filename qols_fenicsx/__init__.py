"""Quasi-optimal least-squares methods on FEniCSx and PETSc.

The method is that of Monsuur, Smeets and Stevenson, arXiv:2412.05965.
"""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qols_fenicsx import examples
    from qols_fenicsx.adaptivity import adapt
    from qols_fenicsx.formulations.elliptic import EllipticProblem
    from qols_fenicsx.formulations.stokes import StokesProblem
    from qols_fenicsx.least_squares.functional import LeastSquares
    from qols_fenicsx.least_squares.problem import Problem
    from qols_fenicsx.least_squares.stability import inf_sup
    from qols_fenicsx.mesh.domain import Domain
    from qols_fenicsx.mesh.reading import read_mesh
    from qols_fenicsx.output.plotting import plot_convergence
    from qols_fenicsx.solution import Level, Solution
    from qols_fenicsx.solvers.norms import H1Norm, HdivNorm, L2Norm
    from qols_fenicsx.solvers.saddle_point import ConvergenceError
    from qols_fenicsx.solving import Solver, solve

# The binary wheel finds its MPI library only if mpi4py has loaded it before DOLFINx is imported.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("mpi4py.MPI")

__all__ = [
    "ConvergenceError",
    "Domain",
    "EllipticProblem",
    "H1Norm",
    "HdivNorm",
    "L2Norm",
    "LeastSquares",
    "Level",
    "Problem",
    "Solution",
    "Solver",
    "StokesProblem",
    "adapt",
    "examples",
    "inf_sup",
    "plot_convergence",
    "read_mesh",
    "solve",
]

# Names load on first use, so that `qols_fenicsx.nn` imports without DOLFINx.
_HOMES = {
    "adaptivity": ["adapt"],
    "examples": ["examples"],
    "formulations.elliptic": ["EllipticProblem"],
    "formulations.stokes": ["StokesProblem"],
    "least_squares.functional": ["LeastSquares"],
    "least_squares.stability": ["inf_sup"],
    "least_squares.problem": ["Problem"],
    "mesh.domain": ["Domain"],
    "mesh.reading": ["read_mesh"],
    "output.plotting": ["plot_convergence"],
    "solution": ["Level", "Solution"],
    "solvers.saddle_point": ["ConvergenceError"],
    "solvers.norms": ["H1Norm", "HdivNorm", "L2Norm"],
    "solving": ["Solver", "solve"],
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
