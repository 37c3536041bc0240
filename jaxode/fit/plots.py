"""Pictures of a fit. They are used through `jaxode.plot`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.typing import ArrayLike
from scipy.stats import chi2

from jaxode.fit.data import DataSeries
from jaxode.fit.multistart import SAME_MINIMUM
from jaxode.fit.problem import Problem
from jaxode.fit.profiles import Profile
from jaxode.fit.result import Result
from jaxode.labels import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 200  # A figure with more would be slow to draw, and too large to read.
_MOST_IN_LEGEND = 8  # A panel with more curves has no legend, which would cover them.
_MOST_NAMES_LISTED = 10  # In the error for a quantity that does not exist.
_STEADY_STATE_GAP = 0.2  # A steady state is drawn after the last finite time, by this share of the range of times.
_LOG_AXIS_RATIO = 100  # A profile on the log scale gets a log axis if its points span more than this factor.


def _panels(count: int, given: Axes | Sequence[Axes] | None) -> list[Axes]:
    """Return so many axes: those given, or a grid on a new figure."""
    if given is not None:
        axes = list(np.ravel(np.array(given, object)))
        if len(axes) < count:
            raise ValueError(f"ax must hold {count} axes, one for each panel; got {len(axes)}.")
        return axes[:count]
    if count > _MOST_PANELS:
        raise ValueError(f"That would be {count:,} panels, and the limit is {_MOST_PANELS}. Choose some by name.")
    columns = math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    size = (6.4, 4) if count == 1 else (3.2 * columns, 2.4 * rows)
    figure = optional("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def waterfall(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw each start's final objective, above the best, in ascending order. A plateau is a minimum.

    Args:
        result: From `Problem.fit`.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> from jaxode import fit, plot
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> ax = plot.waterfall(line.fit(starts=4))
    """
    (ax,) = _panels(1, ax)
    values = result.values[np.isfinite(result.values)]
    excess = values - result.values[0]
    ranks = np.arange(1, len(values) + 1)
    ax.plot(ranks, excess, ".-", color="C0", linewidth=0.6)
    ax.plot(ranks[excess <= SAME_MINIMUM], excess[excess <= SAME_MINIMUM], ".", color="C3")
    ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="start, by rank", ylabel="objective, above the best", ylim=(-0.2, 2 * excess.max(initial=1)))
    return ax


def fit(
    result: Result,
    times: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the data as points and the best prediction as lines, in a panel for each quantity or for those in `names`.

    Args:
        result: From `Problem.fit`.
        times: The times along the data's first axis. A PEtab problem has its own, and a colour for each experiment.
        names: The quantities to draw. By default, all.
        ax: Axes to draw on, one for each panel. By default, new ones.

    Returns:
        The axes of each panel.

    Examples:
        >>> from jaxode import fit, plot
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> axes = plot.fit(line.fit(starts=4), times=[0, 1, 2])
    """
    problem: Problem = result.problem
    measured = problem._likelihood.measurements
    predicted = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem.simulate(result.best))])
    curves: dict[str, list[DataSeries]] = defaultdict(list)
    for curve in problem._series():
        curves[curve.quantity].append(curve)
    for name in set(names or ()) - set(curves):
        listed = ", ".join(map(repr, list(curves)[:_MOST_NAMES_LISTED]))
        raise ValueError(f"There is no quantity {name!r}; there are {listed}.")
    panels = _panels(len(names or curves), ax)
    for panel, name in zip(panels, names or curves, strict=True):
        _draw_curves(panel, curves[name], times, measured.values, predicted)
        panel.set_title(name, fontsize="medium", parse_math=False)
        first_measurement = curves[name][0].places[0]
        if measured.noises[first_measurement].startswith("log"):
            panel.set_yscale("log")
    return panels


def _draw_curves(
    panel: Axes, curves: list[DataSeries], times: ArrayLike | None, measured: np.ndarray, predicted: np.ndarray
) -> None:
    """Draw the curves of one quantity. `measured` and `predicted` have an entry for each of all the measurements.

    If all the curves' measurements are at one time, the curves stand side by side instead, by their numbers.
    """
    positions = [_positions(curve, times) for curve in curves]
    is_timed = len(np.unique(np.concatenate(positions))) > 1
    lines = []
    for k, (curve, own_positions) in enumerate(zip(curves, positions, strict=True)):
        order = np.argsort(own_positions, kind="stable")
        x = _finite(own_positions, positions) if is_timed else np.full(len(own_positions), k + 1)
        panel.plot(x, measured[curve.places], ".", color=f"C{k}", markersize=4, alpha=0.7)
        style = "-" if len(np.unique(x)) > 1 else "_"
        lines += panel.plot(x[order], predicted[curve.places][order], style, color=f"C{k}", markersize=12)
    if 1 < len(lines) <= _MOST_IN_LEGEND:
        # The labels are set afterwards, so that Matplotlib takes no character in them for markup.
        legend = panel.legend(lines, ["-"] * len(lines), fontsize="x-small")
        for text, curve in zip(legend.get_texts(), curves, strict=True):
            text.set(text=curve.experiment, parse_math=False)
    if is_timed:
        has_times = times is not None or curves[0].times is not None
        panel.set_xlabel("t" if has_times else "index")
    else:
        panel.set_xlabel("experiment")


def _positions(curve: DataSeries, times: ArrayLike | None) -> np.ndarray:
    """Return where a curve's measurements lie on the x axis: at its own times, the given times, or their indices."""
    if curve.times is not None:
        return curve.times
    if times is not None and np.shape(times) != curve.places.shape:
        raise ValueError(
            f"times must have the {len(curve.places)} entries of the data's first axis; got {np.shape(times)}."
        )
    return np.arange(len(curve.places)) if times is None else np.asarray(times)


def _finite(times: np.ndarray, all_times: Sequence[np.ndarray]) -> np.ndarray:
    """Put a steady state a little after the last finite time."""
    known = np.concatenate(all_times)
    known = known[np.isfinite(known)]
    return np.where(np.isinf(times), known.max() + (_STEADY_STATE_GAP * np.ptp(known) or 1), times)


def profiles(
    given: Profile | Sequence[Profile] | Mapping[str, Profile],
    *,
    level: float = 0.95,
    ax: Axes | Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw one profile or several, each in a panel, with the rise in the objective at which its interval ends.

    Args:
        given: What `Result.profile` or `Result.profiles` returned.
        level: The confidence of the interval.
        ax: Axes to draw on, one for each panel. By default, new ones.

    Returns:
        The axes of each panel.

    Examples:
        >>> from jaxode import fit, plot
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> axes = plot.profiles(line.fit(starts=4).profile("a"))
    """
    if isinstance(given, Mapping):
        given = list(given.values())
    listed = [given] if isinstance(given, Profile) else list(given)
    panels = _panels(len(listed), ax)
    threshold = chi2.ppf(level, 1) / 2
    for panel, profile in zip(panels, listed, strict=True):
        panel.plot(profile.points, profile.values - profile.values.min(), ".-", color="C0", markersize=3)
        is_wide = profile.log and profile.points[-1] > _LOG_AXIS_RATIO * profile.points[0]
        panel.axhline(threshold, color="C3", linewidth=0.8)
        panel.axvline(profile.estimate, color="0.5", linewidth=0.6)
        panel.set(xscale="log" if is_wide else "linear", ylim=(-0.1, 2.5 * threshold), ylabel="rise in the objective")
        if not is_wide:
            panel.locator_params("x", nbins=4)
        panel.set_xlabel(profile.name, parse_math=False)
    return panels
