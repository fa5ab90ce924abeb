"""The colour scale of a picture, which runs between round numbers."""

from dataclasses import dataclass

import numpy as np

from qols_fenicsx.plot.surfaces import Surface


@dataclass(frozen=True)
class Scale:
    """A colour scale.

    Attributes:
        ticks: The numbers on the bar. The first and the last are its ends.
        remark: What the title must add, if some values lie beyond those.
        is_logarithmic: Whether equal ratios get equal lengths of the bar.
    """

    ticks: np.ndarray
    remark: str = ""
    is_logarithmic: bool = False

    @property
    def digits(self) -> int:
        """How many significant digits write every tick in full."""
        if self.is_logarithmic:
            return 4
        steps = np.abs(self.ticks).max() / (self.ticks[1] - self.ticks[0])
        return max(5, int(np.log10(steps)) + 2)


def scalars(values: np.ndarray) -> np.ndarray:
    """The values themselves, or the magnitudes of vectors and tensors."""
    return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


def scale_of(surfaces: list[Surface], is_logarithmic: bool) -> Scale:
    """The scale for the surfaces' "colour". A logarithmic one has at most six decades."""
    sampled = [scalars(surface.values["colour"]) for surface in surfaces]
    values = np.concatenate(sampled)
    low, high = values.min(), values.max()
    if is_logarithmic and high > 0:
        top = np.ceil(np.log10(high))
        bottom = np.clip(np.floor(np.log10(values[values > 0].min())), top - 6, top - 1)
        return Scale(10 ** np.arange(bottom, top + 1), is_logarithmic=True)
    if high - low <= 1e-9 * abs(high):
        # Do not paint the round-off of a constant.
        margin = 0.1 * abs(high) or 1.0
        return Scale(round_ticks(low - margin, high + margin))

    # A singularity would take the whole colour scale for a spot too small to see.
    areas = [surface.areas() for surface in surfaces]
    means = [own[s.pieces].mean(axis=1) for s, own in zip(surfaces, sampled, strict=True)]
    bulk = np.quantile(
        np.concatenate(means), [0.002, 0.998], weights=np.concatenate(areas), method="inverted_cdf"
    )
    if high - low > 3 * (bulk[1] - bulk[0]) > 1e-6 * abs(bulk[1]):
        return Scale(round_ticks(*bulk), f": from {low:.4g} to {high:.4g}, beyond the colour scale")
    return Scale(round_ticks(low, high))


def round_ticks(low: float, high: float) -> np.ndarray:
    """At most ten multiples of 1, 2 or 5 times a power of ten, that span an interval.

    An overshoot of less than one shade of colour, as of a speed of 1.001, adds no step.
    """
    slack, decade = (high - low) / 256, 10 ** np.floor(np.log10((high - low) / 10))
    steps = decade * np.array([1, 2, 5, 10, 20])
    first, last = np.floor((low + slack) / steps), np.ceil((high - slack) / steps)
    k = np.argmax(last - first <= 9)
    return steps[k] * np.arange(int(first[k]), int(last[k]) + 1)
