"""The eigenvalues of one mesh with their bars, from three degrees.

A mode is its own adjoint. So its change from one degree to the next has the energy by which its
eigenvalue falls, and the cells' parts of that energy say where to refine.
"""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.engine.engine import size_of
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.extrapolation import NO_RATE, limit, remainder
from qols_fenicsx.estimates.shape_derivative import Answer, shape_derivative
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.galerkin.engine import GalerkinEngine
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_form import Loads, Names, WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, energies
from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.goals.reactions import held_at
from qols_fenicsx.la import cholesky
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import summed
from qols_fenicsx.results import Quantity, ShapeDerivative, shares, with_shape
from qols_fenicsx.spaces.lagrange import LagrangeSpace
from qols_fenicsx.vibration.eigensolver import Eigensolver, Spectrum

_UNPROVEN = "no bound is proven for an eigenvalue"
# What a factorisation saves for each mode, in the unit of `cholesky.limit`.
_WORTH = 10
# A cell's ratio of two changes is rough, and counts up to that of a crack's tip with a margin.
# The fit of the whole answers for what is slower still.
_SLOWEST = 0.6
# The bar is the remainder once more, and this share of the last change.
_HIDDEN = 0.3


class Found(NamedTuple):
    """The modes of one mesh at the highest degree, with the figures of that solve.

    Attributes:
        is_noisy: Whether round-off makes most of the widest bar.
    """

    eigenvalues: list[Quantity]
    fields: list[dict[str, fem.Function]]
    is_noisy: bool
    dofs: int
    iterations: int
    solver: str


def found_on(form: WeakForm, gap: Gap | None, count: int, degree: int, tolerance: float) -> Found:
    """The lowest eigenvalues, from this degree and the two below it.

    Args:
        form: The problem, whose loads and held values play no part.
        gap: That between the mesh and its CAD model.
        count: How many are wanted.
        degree: The highest degree.
        tolerance: The relative error that the solver may leave.
    """
    none = BoundaryField(form.frames.labelled.mesh)
    form = replace(form, loads=Loads(None, None, none), dirichlet=held_at(form, none))
    spectra: list[Spectrum] = []
    for own in range(degree - 2, degree + 1):
        # A scalar's flux would hold the loads.
        posed = form if own == degree and form.shape else replace(form, names=Names())
        spectrum, dofs, iterations, solver = _solved(posed, own, count, tolerance, spectra)
        spectra.append(spectrum)
    size, top = min(len(spectrum.values) for spectrum in spectra), spectra[2]
    values, noise = (np.array([s[i][:size] for s in spectra]) for i in (0, 1))
    whole = limit(values, degree, noise[1:].sum(axis=0))

    # Modes whose eigenvalues cannot be told apart are any basis of their span, and count as one.
    is_apart = np.diff(values[2]) > np.minimum(whole.error[:-1], whole.error[1:])
    cluster = np.cumsum([0, *is_apart])
    used = np.flatnonzero(cluster <= cluster[count - 1])
    last, rest = _changes(form, degree, spectra, used)
    change, remaining = summed(form.frames.labelled.comm, [last.sum(axis=1), rest.sum(axis=1)])
    # Under a constraint, an eigenvalue need not fall by all the energy of the change.
    fall = np.clip((values[1] - values[2])[used] / np.maximum(change, 1e-300), -1, 1)
    # The remainder is added to the flexibility, so that even a mesh that locks leaves λ positive.
    value = np.sort(values[2, used] * (1 + remaining / values[2, used]) ** -fall)
    error = np.maximum(whole.error[used], remaining + _HIDDEN * change)
    local = rest + _HIDDEN * last
    moved = [_shape(form, gap, top.fields[i], top.values[i]) for i in used] if gap else []
    eigenvalues = []
    for i in range(count):
        alike = np.flatnonzero(cluster == cluster[i])
        bar, is_resolved = float(error[alike].max()), bool(whole.resolved[i])
        indicators = shares(form.frames.labelled, bar, local[alike].sum(axis=0))
        reason = _UNPROVEN if is_resolved else NO_RATE
        found = Quantity(float(value[i]), bar, indicators, reason, is_resolved)
        if moved:
            found = with_shape(found, max((moved[j] for j in alike), key=lambda m: m.error))
        eigenvalues.append(found)
    worst = np.argmax(error[:count] / value[:count])
    is_noisy = 3 * top.round_off[worst] > error[worst]
    return Found(eigenvalues, top.fields[:count], is_noisy, dofs, iterations, solver)


def _solved(
    form: WeakForm, degree: int, count: int, tolerance: float, lower: list[Spectrum]
) -> tuple[Spectrum, int, int, str]:
    """The modes at one degree. The middle one searches too, lest a mode that locks be missed."""
    index_map = LagrangeSpace(form.frames, degree, form.shape).space.dofmap.index_map
    size, dim = index_map.size_global * form.law.components, form.frames.dim
    is_direct = len(lower) < 2 and cholesky.pays_with_mumps(size, dim, _WORTH * (count + 1))

    def attempt(solver: str) -> tuple[Spectrum, int, int, str]:
        with closing(GalerkinEngine(form, Settings(degree, solver=solver))) as engine:
            eigensolver = Eigensolver(engine, count, tolerance)
            spectrum = eigensolver.solve(lower[-1] if lower else None, is_direct or not lower)
            linear = engine.linear
            return spectrum, size_of(engine.matrices.system.trials), linear.iterations, linear.name

    try:
        return attempt("direct" if is_direct else "minres")
    except ConvergenceError:
        if is_direct or not cholesky.pays_with_mumps(size, dim, cholesky.RESCUE):
            raise
        return attempt("direct")


def _changes(form: WeakForm, degree: int, spectra: list[Spectrum], used: np.ndarray) -> np.ndarray:
    """The energy of the last change, and that of all later ones, each as (mode, cell).

    Each cell has its own rate, since that of the whole can hide a slow singularity.
    """
    frames, quadrature = form.frames, Quadrature(form.frames, degree)
    known = [np.array([form.state(fields).u for fields in own.fields]) for own in spectra[:2]]
    local = np.zeros((2, len(used), len(frames)))
    for i in used:
        # The nearest functions in the span of the lower degrees' modes, whatever their order.
        mixing = spectra[2].overlaps[i] @ spectra[1].overlaps, spectra[2].overlaps[i]
        nearest = [
            frames.raised(np.tensordot(*pair, 1), degree)
            for pair in zip(mixing, known, strict=True)
        ]
        changes = map(State, np.diff([*nearest, form.state(spectra[2].fields[i]).u], axis=0))
        before, last = np.abs(energies(form, quadrature, [(s, s) for s in changes]))
        ratio = frames.patch_sums(last) / np.maximum(frames.patch_sums(before), 1e-300)
        local[:, i] = last, remainder(np.minimum(ratio, _SLOWEST), degree) * last
    return local


def _shape(
    form: WeakForm, gap: Gap, fields: dict[str, fem.Function], value: float
) -> ShapeDerivative:
    """The change of an eigenvalue, which is that of B(u, u) - λ M(u, u) with u carried along."""
    law = form.law
    half = Constant(law.labelled.mesh, np.float64(value / 2))
    loads = form.loads._replace(source=half * law.weight * ufl.as_ufl(law.mass) * fields["u"])
    answer = Answer(fields, loads)
    return shape_derivative(gap, replace(form, loads=loads), answer, answer).scaled(-1)
