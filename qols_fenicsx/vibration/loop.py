"""The adaptive loop for the lowest modes."""

import math
import time
import warnings
from dataclasses import replace

import numpy as np
import ufl

from qols_fenicsx.adaptivity.marking import Indicators, Marker
from qols_fenicsx.adaptivity.shape_control import ShapeControl
from qols_fenicsx.adaptivity.stopping_criteria import DEFAULT_CAP
from qols_fenicsx.adaptivity.target import ErrorEstimate
from qols_fenicsx.domains.domain import gap_of, labelled_of, remeshed, shape_error
from qols_fenicsx.domains.remeshing import Remeshing
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import check_positive
from qols_fenicsx.failures import together
from qols_fenicsx.forms.quadrature_values import on_cells
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.intervals import interval
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.parallel import from_first, total
from qols_fenicsx.problems.problem import Problem, carried_problem, refresh
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.results import Quantity, shape_of, shares
from qols_fenicsx.vibration.bars import Found, found_on
from qols_fenicsx.vibration.eigensolver import slepc
from qols_fenicsx.vibration.result import Modes, Shape, frequency

# By dimension: the most cells of a first mesh on which the highest degree is five, and not four.
_AFFORDABLE = {2: 20_000, 3: 500}
# The solver leaves this share of the accuracy, as far as round-off lets it.
_ALGEBRAIC, _ROUND_OFF = 3e-4, 1e-12
# The search needs so many cells for each mode, and for as many again.
_CELLS_PER_MODE = 6
# A near miss costs a whole level.
_AIM = 0.6


def modes(
    problem: Problem,
    count: int = 6,
    accuracy: float = 1e-3,
    *,
    degree: int | None = None,
    max_dofs: float | None = None,
    progress: bool = True,
) -> Modes:
    """The lowest natural frequencies and their shapes, on a mesh that is refined for them.

    The problem is a solid with a `density`, or a symmetric elliptic problem, whose mass is its
    `capacity`. Loads play no part, and what is held is at rest. Motions without energy are left
    out. The bars are estimates. A target that cannot be reached ends the run with a warning.

    Args:
        problem: The problem, on its first mesh.
        count: How many modes are wanted.
        accuracy: The relative error that will do for each frequency.
        degree: That of the shapes, at least 4. The bars compare it with the two below. By default
            it is 5, or 4 on a large mesh.
        max_dofs: Stop after the first level with this many unknowns, in place of a million.
        progress: Whether to print a line for each level.
    """
    refresh(problem)
    labelled = labelled_of(problem.domain)
    if degree is None:
        degree = 4 + (labelled.num_cells <= _AFFORDABLE[labelled.dim])
    for keyword, number, least in (("count", count, 1), ("degree", degree, 4)):
        if not isinstance(number, int | np.integer) or number < least:
            raise ValueError(f"{keyword} must be a whole number, at least {least}, not {number!r}.")
    check_positive("accuracy", accuracy, below=1)
    if (cap := DEFAULT_CAP if max_dofs is None else max_dofs) != math.inf:
        check_positive("max_dofs", cap)
    problem, comm = problem.vibrating(), labelled.comm
    slepc()
    faceting = 0.0 if gap_of(problem.domain) else shape_error(problem.domain)
    while _cells_with_mass(problem) < _CELLS_PER_MODE * (count + 2):
        problem = problem.refined()
    tolerance, start = max(_ALGEBRAIC * accuracy, _ROUND_OFF), time.perf_counter()
    # A solid's error lies along edges, where a bisection gains no more than at the first degree.
    gain = degree - 1 if labelled.dim == 2 else 1
    marker, shape = Marker("graded", None, gain), ShapeControl(degree - 1, may_remesh=True)
    history: list[Level] = []
    while True:
        domain = problem.domain
        found = found_on(_form_of(problem), gap_of(domain), int(count), int(degree), tolerance)
        eigenvalues = [
            replace(q, shape_error=faceting * q.value) if faceting else q for q in found.eigenvalues
        ]
        estimate, lowest = _worst(problem, eigenvalues, accuracy), frequency(eigenvalues[0])
        seconds, start = from_first(comm, time.perf_counter() - start), time.perf_counter()
        sizes = len(history), labelled_of(domain).num_cells, found.dofs, 0
        figures = math.sqrt(sum(q.error for q in eigenvalues)), found.iterations, seconds
        goal = lowest.value, lowest.error, lowest.shape_error
        history.append(Level(*sizes, *figures, found.solver, None, *goal))
        with together(comm):
            if progress and comm.rank == 0:
                print(_row(history[-1], estimate), flush=True)
        if found.dofs < cap and (field := shape.size_field(estimate)):
            try:
                carried_problem(problem, Remeshing(domain, domain))
                problem = carried_problem(problem, Remeshing(domain, remeshed(domain, *field)))
                marker = Marker("graded", None, gain)
                continue
            except ValueError as error:
                shape.obstacle = str(error).rstrip(".")
        indicators = Indicators.of(domain, estimate.indicators)
        is_met = estimate.is_small and estimate.flaw is None
        obstacle = _obstacle(estimate, indicators, found, cap)
        shape.warn(domain, estimate, is_last=is_met or obstacle is not None)
        if is_met or obstacle:
            break
        bisection = Bisection(labelled_of(domain))
        bisection.bisect(marker(indicators, estimate.wanted, cap / found.dofs))
        problem = carried_problem(problem, bisection.finish()[1])
    if not is_met:
        flaw = f" Also, {estimate.flaw}." if estimate.flaw else ""
        stop = f"modes stopped at a relative error of {estimate.error:.1e}: {obstacle}.{flaw}"
        warnings.warn(stop, RuntimeWarning, stacklevel=2)
    shapes: list = [
        Shape(problem, fields | problem.derived(fields), q.indicators, {}, history)
        for fields, q in zip(found.fields, eigenvalues, strict=True)
    ]
    return Modes(eigenvalues, shapes, history)


def _form_of(problem: Problem) -> WeakForm:
    form = problem.error_control().weak_form
    why = "it has no weak form" if form is None else form.obstacle
    if form is None or why or not form.law.is_linear:
        why = why or "its law is not linear"
        raise ValueError(f"modes needs a problem that Galerkin's method can solve, but {why}.")
    return form


def _cells_with_mass(problem: Problem) -> float:
    form, labelled = problem.error_control().weak_form, labelled_of(problem.domain)
    if (mass := (form or _form_of(problem)).law.mass) is None:
        raise ValueError("modes needs a linear problem, but the capacity depends on u.")
    if not (cells := total(labelled.comm, on_cells(labelled, ufl.as_ufl(mass)).max(axis=1) > 0)):
        raise ValueError("modes needs a mass, but the density or capacity is zero everywhere.")
    return cells


def _worst(problem: Problem, eigenvalues: list[Quantity], accuracy: float) -> ErrorEstimate:
    """The largest relative errors of the frequencies, with the indicators of all."""
    frequencies = [frequency(eigenvalue) for eigenvalue in eigenvalues]
    error = max(found.relative for found in frequencies)
    parts = [cellwise_values(q.indicators) ** 2 / (q.error * q.value) for q in eigenvalues]
    indicators = shares(labelled_of(problem.domain), error, np.sum(parts, axis=0))
    flaw = next((q.reason for q in eigenvalues if not q.resolved), None)
    worst = max(eigenvalues, key=lambda q: q.shape_error / q.value)
    change, share = shape_of(worst), max(f.shape_error / f.value for f in frequencies)
    change = change and change.scaled(0.5 / worst.value)
    return ErrorEstimate("error", error, accuracy, indicators, flaw, 1.0, 2, share, change, _AIM)


def _obstacle(
    estimate: ErrorEstimate, indicators: Indicators, found: Found, cap: float
) -> str | None:
    """Why refining further is pointless or not allowed, if it is."""
    if found.dofs >= cap:
        return f"it reached {cap:,.0f} unknowns. Set max_dofs to go further"
    if found.is_noisy or estimate.error < 5 * _ROUND_OFF or indicators.stuck > 4 * indicators.free:
        return "it reached the resolution of floating point"
    return None


def _row(level: Level, estimate: ErrorEstimate) -> str:
    """A level's line, the first of them under a header."""
    header = "" if level.level else "level    unknowns  seconds  worst error  lowest frequency\n"
    lowest = interval(level.value or 0, level.error or 0, level.shape_error or 0)
    worst = estimate.error + estimate.shape_error
    return (
        f"{header}{level.level:5d} {level.dofs:11,d} {level.seconds:8.2f} {worst:12.1e}  {lowest}"
    )
