"""Pictures of convergence and of a goal in time, in Matplotlib."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from qols_fenicsx.plot.screen import Destination, new_figure, optional, save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The attribute of a level, the words that its label gets, and its line.
_CURVES = (("estimator", "", "o-"), ("bound", ": bound", "s--"), ("error", ": error bar", "^:"))


def plot_convergence(
    histories: Mapping[str, Sequence[Any]],
    *,
    slopes: Sequence[float] = (),
    path: Destination = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the estimator against the number of unknowns. This does not communicate.

    The bound of a run with `accuracy` is drawn too. A run with a `goal` gets the size of its error
    bar, and a second panel, or an inset of `ax`, with the value.

    Args:
        histories: For each curve's label, records that have `.dofs` and `.estimator`.
        slopes: Rates `s` of reference lines `N^-s`. Each goes under the curve closest in rate.
        path: A picture file to write, in the format of its extension or else as PNG.
        ax: Axes to draw in. With neither `ax` nor `path`, the picture is shown.

    Returns:
        The axes of the estimator.
    """
    if not histories or not all(map(len, histories.values())):
        raise ValueError("plot_convergence needs at least one history, and a level in each.")
    has_values = any(len(_table(history, "value", "error")) for history in histories.values())
    is_shown, is_inset, panel = ax is None and path is None, ax is not None, None
    if ax is None:
        figure = new_figure(is_shown, (11 if has_values else 6.4, 4.8))
        ax = figure.add_subplot(1, 1 + has_values, 1)
        panel = figure.add_subplot(1, 2, 2) if has_values else None
    elif has_values:
        panel = ax.inset_axes((0.16, 0.12, 0.36, 0.3))

    curves = []
    for label, history in histories.items():
        colour = None
        for name, words, style in _CURVES:
            if len(curve := _table(history, name)):
                (line,) = ax.loglog(
                    *curve.T, style, markersize=3, color=colour, label=f"{label}{words}"
                )
                colour = line.get_color()
                curves.append(curve)
        if panel and len(values := _table(history, "value", "error")):
            last = _with_error(*values[-1, 1:])
            panel.errorbar(*values.T, fmt="o-", markersize=3, capsize=3, color=colour, label=last)
    for slope in slopes:
        _reference_line(ax, abs(slope), curves)
    ax.set(xlabel="unknowns $N$", ylabel="estimator" if len(curves) <= len(histories) else "error")
    if panel:
        panel.set(xscale="log", xlabel="" if is_inset else "unknowns $N$", ylabel="value")
        panel.ticklabel_format(axis="y", useOffset=False)
    for axes in filter(None, (ax, panel)):
        axes.grid(alpha=0.3)
        axes.legend(fontsize="x-small" if is_inset and axes is panel else None)

    if path is not None:
        save_figure(ax.figure, path)
    if is_shown:
        optional("matplotlib.pyplot").show()
    return ax


def plot_course(
    times: np.ndarray, values: np.ndarray, errors: np.ndarray, label: str | None, path: Destination
) -> "Axes":
    """Draw values with their bars against the time, which is logarithmic if it spans decades."""
    ax = new_figure(path is None, (6.4, 4.8)).add_subplot()
    ax.errorbar(times, values, errors, fmt="o-", markersize=3, capsize=3)
    is_wide = times[0] > 0 and np.median(times) < times[-1] / 10
    ax.set(xscale="log" if is_wide else "linear", xlabel="time", ylabel=label or "value")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(alpha=0.3)
    if path is None:
        optional("matplotlib.pyplot").show()
    else:
        save_figure(ax.figure, path)
    return ax


def _table(history: Sequence[Any], *names: str) -> np.ndarray:
    """The unknowns and these attributes, of the levels at which all are finite numbers."""
    rows = [[getattr(level, name, None) for name in ("dofs", *names)] for level in history]
    table = np.array(rows, dtype=float)
    return table[np.isfinite(table).all(axis=1)]


def _with_error(value: float, error: float) -> str:
    """The value, down to the second digit of its error."""
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) if value and error else 15
    return f"{value:.{int(np.clip(digits + 2, 1, 16))}g} ± {error:.2g}"


def _reference_line(ax: "Axes", rate: float, curves: list[np.ndarray]) -> None:
    tails = [curve[(len(curve) - 1) // 2 :] for curve in curves]
    tails = [tail for tail in tails if tail[-1, 0] > tail[0, 0] and (tail > 0).all()]
    if not tails:
        return
    rises = np.log([tail[-1] / tail[0] for tail in tails])
    dofs, estimators = tails[np.argmin(np.abs(rises[:, 1] / rises[:, 0] + rate))].T
    line = 0.7 * np.min(estimators * dofs**rate) * dofs**-rate
    ax.loglog(dofs[[0, -1]], line[[0, -1]], color="0.4", linestyle="--", linewidth=1)
    fraction = Fraction(rate).limit_denominator(12)
    ax.annotate(
        f"$N^{{-{fraction if abs(fraction - rate) < 1e-9 else format(rate, 'g')}}}$",
        (np.sqrt(dofs[0] * dofs[-1]), np.sqrt(line[0] * line[-1])),
        xytext=(-3, -3),
        textcoords="offset points",
        ha="right",
        va="top",
        color="0.3",
    )
