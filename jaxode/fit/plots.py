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

from jaxode.fit.data import Curve
from jaxode.fit.multistart import SAME_MINIMUM
from jaxode.fit.profiles import Profile
from jaxode.fit.result import Result
from jaxode.labels import optional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 200
_MOST_IN_LEGEND = 8


def _panels(count: int, given: Axes | Sequence[Axes] | None) -> list[Axes]:
    """Return so many axes: those given, or a grid on a new figure."""
    if given is not None:
        if len(axes := list(np.ravel(np.array(given, object)))) < count:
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

    Example:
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
        times: Those along the first axis of the data. A PEtab problem has its own, and a colour for each experiment.
        names: The quantities to draw. By default, all.
        ax: Axes to draw on, one for each panel. By default, new ones.

    Returns:
        The axes of each panel.

    Example:
        >>> from jaxode import fit, plot
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> axes = plot.fit(line.fit(starts=4), times=[0, 1, 2])
    """
    problem = result.problem
    measured = problem._likelihood.measurements
    predicted = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(problem.simulate(result.best))])
    curves: dict[str, list[Curve]] = defaultdict(list)
    for series in problem._series():
        curves[series.quantity].append(series)
    for name in set(names or ()) - set(curves):
        raise ValueError(f"There is no quantity {name!r}; there are {', '.join(map(repr, list(curves)[:10]))}.")
    panels = _panels(len(names or curves), ax)
    for panel, name in zip(panels, names or curves, strict=True):
        positions = [_positions(series, times) for series in curves[name]]
        is_timed = len(np.unique(np.concatenate(positions))) > 1
        lines = []
        for k, (series, x) in enumerate(zip(curves[name], positions, strict=True)):
            x, order = (_finite(x, positions) if is_timed else np.full(len(x), k + 1)), np.argsort(x, kind="stable")
            panel.plot(x, measured.values[series.places], ".", color=f"C{k}", markersize=4, alpha=0.7)
            style = "-" if len(np.unique(x)) > 1 else "_"
            lines += panel.plot(x[order], predicted[series.places][order], style, color=f"C{k}", markersize=12)
        if 1 < len(lines) <= _MOST_IN_LEGEND:
            legend = panel.legend(lines, ["-"] * len(lines), fontsize="x-small")
            for text, series in zip(legend.get_texts(), curves[name], strict=True):
                text.set(text=series.experiment, parse_math=False)
        has_times = times is not None or curves[name][0].times is not None
        panel.set_xlabel("experiment" if not is_timed else "t" if has_times else "index")
        panel.set_title(name, fontsize="medium", parse_math=False)
        if measured.noises[curves[name][0].places[0]].startswith("log"):
            panel.set_yscale("log")
    return panels


def _positions(series: Curve, times: ArrayLike | None) -> np.ndarray:
    if series.times is not None:
        return series.times
    if times is not None and np.shape(times) != series.places.shape:
        raise ValueError(
            f"times must have the {len(series.places)} entries of the data's first axis; got {np.shape(times)}."
        )
    return np.arange(len(series.places)) if times is None else np.asarray(times)


def _finite(times: np.ndarray, all_times: Sequence[np.ndarray]) -> np.ndarray:
    """Put a steady state a little after the last finite time."""
    known = np.concatenate(all_times)
    known = known[np.isfinite(known)]
    return np.where(np.isinf(times), known.max() + (0.2 * np.ptp(known) or 1), times)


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

    Example:
        >>> from jaxode import fit, plot
        >>> line = fit.Problem(lambda p: p["a"] * np.arange(3), [0, 2.1, 3.9], {"a": fit.Free(0, 10)}, sigma=0.1)
        >>> axes = plot.profiles(line.fit(starts=4).profile("a"))
    """
    listed = [given] if isinstance(given, Profile) else list(given.values() if isinstance(given, Mapping) else given)
    panels = _panels(len(listed), ax)
    threshold = chi2.ppf(level, 1) / 2
    for panel, profile in zip(panels, listed, strict=True):
        panel.plot(profile.points, profile.values - profile.values.min(), ".-", color="C0", markersize=3)
        is_wide = profile.log and profile.points[-1] > 100 * profile.points[0]
        panel.axhline(threshold, color="C3", linewidth=0.8)
        panel.axvline(profile.estimate, color="0.5", linewidth=0.6)
        panel.set(xscale="log" if is_wide else "linear", ylim=(-0.1, 2.5 * threshold), ylabel="rise in the objective")
        if not is_wide:
            panel.locator_params("x", nbins=4)
        panel.set_xlabel(profile.name, parse_math=False)
    return panels
