"""The limit of the values at three degrees on one mesh (Szabó and Babuška).

They are fitted to J - C p^(-a). That is how a singularity converges. A smooth solution gets a large
exponent, and next to no remainder.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

NO_RATE = "its changes from one degree to the next fit no rate of convergence"
# A singularity r^λ has a = 4λ. The least here is that of a contrast of 2,500 at a cross point.
_EXPONENTS = np.geomspace(100, 0.1, 200)
# A fast part of the error can hide a slow one, so the bar keeps this share of the last change.
_HIDDEN = 0.3


class Limit(NamedTuple):
    """Extrapolated values, their bars, and whether each sequence fits a rate."""

    value: np.ndarray
    error: np.ndarray
    resolved: np.ndarray


def fits(ratio: npt.ArrayLike, degree: float) -> np.ndarray:
    """Whether changes that fall by this ratio, up to this degree, have a finite sum."""
    return np.abs(ratio) < np.log(1 - 1 / degree) / np.log(1 - 1 / (degree - 1))


def remainder(ratio: npt.ArrayLike, degree: float) -> np.ndarray:
    """The sum of all later changes over the last, which was this ratio of the one before it.

    Args:
        ratio: One ratio, or an array of them.
        degree: The highest of the three degrees.
    """
    first, second, third = ((degree - below) ** -_EXPONENTS for below in (2, 1, 0))
    ratios = (second - third) / (first - second)
    return 1 / np.interp(np.asarray(ratio), ratios, (second - third) / third)


def limit(values: npt.ArrayLike, degree: int, noise: npt.ArrayLike = 0.0) -> Limit:
    """The limits of sequences that converge from one side, as energies and eigenvalues do.

    Args:
        values: The values at three successive degrees, along the first axis.
        degree: The highest of those.
        noise: What round-off and the solver leave in a value. A smaller change shows no rate.
    """
    values = np.asarray(values, dtype=float)
    before, last = np.diff(values, axis=0)
    is_noise = np.abs(last) <= noise
    ratio = np.where(is_noise, 0, last / np.where(before == 0, 1e-300, before))
    rest = remainder(np.abs(ratio), degree) * last
    resolved = fits(ratio, degree)
    # Changes of opposite signs say how large the rest is, but not where it lies.
    error = np.where(ratio < 0, np.abs(last), _HIDDEN * np.abs(last)) + np.abs(rest) + noise
    return Limit(values[2] + np.where(resolved & (ratio > 0), rest, 0), error, resolved)
