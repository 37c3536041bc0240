"""The picture that the command draws. It solves again, at times of its own, so that no peak is cut off."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxode import panels
from jaxode.labels import optional
from jaxode.sbml.model import Model
from jaxode.sweeps.grid import vary

_TIMES = 1_500
_TIMES_FOR_BANDS = 400
_TIMES_IN_A_STEP = 2
_MOST_TIMES = 20_000
_MOST_MEMBERS = 2_000  # A sample of so many gives the quantiles of a larger sweep.
_REFINEMENTS = 2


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
        varied: The values of those that form a grid.
        steps: The most steps that a member takes.
        options: Those of `solve`, with `select` but without `saveat`.
    """
    optional("matplotlib", "plot").use("agg")
    members = _sample(varied)
    count = len(next(iter(members.values()), [None]))

    def solve(times: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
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
    length = (
        _TIMES_FOR_BANDS if has_bands else int(np.clip(_TIMES_IN_A_STEP * steps, _TIMES, _MOST_TIMES // count**0.5))
    )
    times = np.linspace(*span, length)
    values, ok = solve(times)
    for _ in range(1 if has_bands else _REFINEMENTS):
        more = _where_it_bends(times, [values[key] for key in panels.most_changing(values)], length)
        order = np.argsort(np.append(times, more) * np.sign(span[1] - span[0]))
        further = solve(more)[0]
        times = np.append(times, more)[order]
        values = {key: np.append(own, further[key], axis=1)[:, order] for key, own in values.items()}
    figure = model._figure(np.broadcast_to(times, (count, len(times))), values, ok, members)
    figure.savefig(path, dpi=150 if len(figure.axes) < 10 else 100)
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
    proportion to the root of its gap, as a part of the curve's range.
    """
    gaps = np.zeros(len(times))
    with np.errstate(all="ignore"):
        share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
        for values in curves:
            chords = values[:, :-2] + share * (values[:, 2:] - values[:, :-2])
            extent = np.fmax.reduce(values, axis=None) - np.fmin.reduce(values, axis=None)
            own = np.nan_to_num(np.abs(values[:, 1:-1] - chords) / extent, posinf=0)
            gaps[1:-1] = np.maximum(gaps[1:-1], own.max(axis=0))
    weights = np.append(0, np.cumsum(np.sqrt(np.maximum(gaps[:-1], gaps[1:])) + 1e-9))
    return np.interp((np.arange(count) + 0.5) / count * weights[-1], weights, times)
