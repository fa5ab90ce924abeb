"""The error bar of a maximum or a minimum.

The value at the best place has the bar of a point goal. Any other place may be the true extreme if
its value and its own error reach beyond that, and the mesh is refined at all such places.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qols_fenicsx.goals.extremum import Extremum, Place, Survey
from qols_fenicsx.intervals import shown
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.results import Quantity, Rivals, noise_of, shares

_UNRESOLVED = "the peak at {} is not resolved, and its exact value may be infinite"
# A peak that one degree more changes by this share of the field's size is not resolved.
# Singular points lie on the cells' edges.
_MOST_CHANGE, _MOST_CHANGE_ON_AN_EDGE = 0.2, 0.06
# Nor is one with a bar of this share, since a degree gains little at a strong singularity.
_WIDEST = 0.5
# What a cell hides falls by at most this factor with each degree. It caps the sum at six changes.
_SLOWEST = 0.85
# A hot spot that is narrower than its cell shows only its flanks, so u gets this margin.
_FLANKS = 4.0
# A place's bar is up to so many times what its cell hides. The rest comes from other cells.
_WIDER = 3.0


def extreme_value(goal: Extremum, survey: Survey, measure: Callable[[Place], Quantity]) -> Quantity:
    """The extreme of a field with its bar.

    Args:
        goal: The goal.
        survey: The field of the enriched solution, compared with that of the given one.
        measure: Gives the value at a place, with its bar.
    """
    labelled, comm = survey.frames.labelled, survey.frames.labelled.comm
    place, best = goal.place(survey, survey.peaks), largest(comm, survey.peaks)
    found = measure(place)
    reach, hidden = _reach(survey, goal.field != "u", survey.peaks == best)
    excess = (reach - best).clip(min=0)
    error, local = max(found.error, largest(comm, excess)), _parts(found)

    # The best value may yet fall by its bar, and every cell that could then win needs a small one.
    rivals = Rivals(np.zeros(len(local)), found.error, goal.field != "u")
    widening = np.clip(found.error / (largest(comm, hidden[survey.peaks == best]) or 1), 1, _WIDER)
    np.maximum.at(rivals.errors, survey.cells, widening * hidden * (reach + found.error > best))

    # A rival's error may come from afar, and only its own adjoint says from where.
    rival = goal.place(survey, excess)
    if error > found.error and np.linalg.norm(np.subtract(rival.x, place.x)) > place.size:
        other = measure(rival)
        error = max(error, goal.sign * (other.value - found.value) + other.error)
        local += _parts(other)
    excess = np.bincount(survey.cells, excess**2, len(local))
    local += found.error * excess / (total(comm, excess) or 1)

    found = replace(found, error=float(error), indicators=shares(labelled, error, local))
    change = largest(comm, np.abs(survey.changes[survey.peaks == best]))
    most = _MOST_CHANGE_ON_AN_EDGE if place.is_on_edge else _MOST_CHANGE
    size = largest(comm, np.abs(survey.peaks))
    if size > noise_of(found) and (change > most * size or found.error > _WIDEST * size):
        found = replace(
            found, reason=_UNRESOLVED.format(shown(place.x, 1e-9 * place.size)), resolved=False
        )
    return replace(found, where=place.x, _cell_size=place.size, _rivals=rivals)


def _reach(survey: Survey, is_derivative: bool, is_best: np.ndarray) -> tuple[np.ndarray, ...]:
    """How high the exact field may be on each cell or side, and what the cell itself may hide."""
    comm, samples, changes = survey.frames.labelled.comm, survey.samples, survey.changes
    # What is even all over a cell comes from afar, and counts where it differs from the best's.
    even, own = changes.mean(axis=1), np.ptp(changes, axis=1)
    # From the gradient of u to its last change, the terms of its expansion fall at this rate.
    slope = np.abs(samples).max(axis=1) if is_derivative else np.ptp(samples, axis=1) / 2
    rate = np.minimum((own / (2 * slope + 1e-300)) ** (1 / (survey.degree - 1)), _SLOWEST)
    rest = rate / (1 - rate) * (1 if is_derivative else _FLANKS)
    hidden = np.minimum(np.abs(changes), own[:, None]) * rest[:, None]
    rise = (samples + hidden).max(axis=1) - samples.max(axis=1)
    return survey.peaks + rise + np.abs(even - largest(comm, even[is_best])), hidden.max(axis=1)


def _parts(found: Quantity) -> np.ndarray:
    """Each cell's part of a bar."""
    return cellwise_values(found.indicators) ** 2 / (found.error or 1)
