"""The picture that the command draws. It solves again, at times of its own, so that no peak is cut off."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxode import panels
from jaxode.labels import optional
from jaxode.sbml.model import Model
from jaxode.sweeps.grid import vary

# How many equally spaced times a curve begins with. More show finer detail, and take longer to solve for and to draw.
_FEWEST_TIMES = 1_500
_TIMES_IN_A_STEP = 2
_MOST_TIMES = 20_000  # For one member. For n members, this over sqrt(n).
_TIMES_FOR_BANDS = 400  # Where there are so many members that quantiles are drawn in place of curves.
_REFINEMENTS = 2  # Each adds as many times again as there were at first. Bands get one.
_LEAST_WEIGHT = 1e-9  # Of an interval in a refinement, so that times can be spread even where every curve is straight.
_MOST_MEMBERS = 2_000  # A sample of so many gives the quantiles of a larger sweep.
_MANY_AXES = 10  # A figure with so many is large, and is saved at the lower resolution.
_DPI = 150
_DPI_FOR_MANY_AXES = 100


def save_picture(
    path: str,
    model: Model,
    span: tuple[float, float],
    fixed: Mapping[str, float],
    varied: Mapping[str, np.ndarray],
    steps: int,
    options: Mapping[str, Any],
) -> None:
    """Draw a solve or a sweep, and write it to a file.

    Args:
        path: The file.
        model: What to solve.
        span: From when to when.
        fixed: The parameters that are set.
        varied: The values of the parameters that form a grid.
        steps: The most steps that a member takes.
        options: The options of `solve`, with `select` but without `saveat`.
    """
    optional("matplotlib", "plot").use("agg")
    members = _sample(varied)
    count = len(next(iter(members.values()))) if members else 1

    def solve(times: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return each selected value, shaped (members, times), and whether each member succeeded."""
        if not members:
            solution = model.solve(span, fixed, saveat=times, **options)
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* members failed")
                swept = {name: vary(values) for name, values in members.items()}
                solution = model.sweep(span, {**fixed, **swept}, saveat=times, progress=False, **options)
        values = {key: np.reshape(solution.ys[key], (count, len(times))) for key in options["select"]}
        return values, np.ravel(solution.ok)

    has_bands = count > panels.MOST_CURVES
    if has_bands:
        length = _TIMES_FOR_BANDS
    else:
        length = int(np.clip(_TIMES_IN_A_STEP * steps, _FEWEST_TIMES, _MOST_TIMES // count**0.5))
    times = np.linspace(*span, length)
    values, ok = solve(times)
    for _ in range(1 if has_bands else _REFINEMENTS):
        more = _where_it_bends(times, [values[key] for key in panels.most_changing(values)], length)
        direction = np.sign(span[1] - span[0])
        order = np.argsort(np.append(times, more) * direction)
        further, _ = solve(more)
        times = np.append(times, more)[order]
        values = {key: np.append(own, further[key], axis=1)[:, order] for key, own in values.items()}
    figure = model._figure(np.broadcast_to(times, (count, len(times))), values, ok, members)
    figure.savefig(path, dpi=_DPI if len(figure.axes) < _MANY_AXES else _DPI_FOR_MANY_AXES)
    optional("matplotlib.pyplot", "plot").close(figure)


def _sample(varied: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the parameters of each member of the grid; or, if it is large, of some that are drawn at random."""
    shape = tuple(len(values) for values in varied.values())
    if np.prod(shape, dtype=float) <= _MOST_MEMBERS:
        indices = [index.ravel() for index in np.indices(shape)]
    else:
        indices = list(np.random.default_rng(0).integers(0, shape, (_MOST_MEMBERS, len(shape))).T)
    return {name: values[index] for (name, values), index in zip(varied.items(), indices, strict=True)}


def _where_it_bends(times: np.ndarray, curves: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Spread further times over the span, most densely where straight lines between the present ones miss most.

    The gap between a curve and its chord goes as the square of the chord's length, so each interval gets a share in
    proportion to the root of its gap, as a part of the curve's range. Each of the `curves` is shaped (members, times),
    and `count` new times are returned.
    """
    gaps = np.zeros(len(times))  # At each time, from the chord between its two neighbours.
    with np.errstate(all="ignore"):
        share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
        for values in curves:
            chords = values[:, :-2] + share * (values[:, 2:] - values[:, :-2])
            extent = np.fmax.reduce(values, axis=None) - np.fmin.reduce(values, axis=None)
            own = np.nan_to_num(np.abs(values[:, 1:-1] - chords) / extent, posinf=0)
            gaps[1:-1] = np.maximum(gaps[1:-1], own.max(axis=0))
    weights = np.sqrt(np.maximum(gaps[:-1], gaps[1:])) + _LEAST_WEIGHT  # Of each interval.
    cumulative = np.append(0, np.cumsum(weights))
    levels = (np.arange(count) + 0.5) / count * cumulative[-1]
    return np.interp(levels, cumulative, times)
