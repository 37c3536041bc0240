"""Compare solvers along their curves of time against error, since at any one tolerance an error can be lucky."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

# Solves all the members at a relative tolerance. It returns their results, NaN for those that fail, and the seconds.
Run = Callable[[float], tuple[np.ndarray, float]]
LOOSEST, TIGHTEST = 1e-4, 1e-9  # The errors between which solvers are compared.
_TOLERANCES = [10.0**-k for k in range(2, 14)]
_USEFUL = 1e-2  # A larger error says nothing about the curve.
_ROUNDS, _ENOUGH = 5, 0.5  # Each point is the best of so many runs, or of those that fit in so many seconds.
_SHORT, _MOST_REPEATS = 0.02, 10  # A turn is repeated until it has taken so many seconds, at most so often.
_LEVEL = 0.01
_PATIENCE = 30  # Seconds. A curve ends once its batch takes longer.


class Reference(NamedTuple):
    """The right results of the first members.

    Attributes:
        floor: The size below which errors count as absolute.
        resolution: The least error that it can measure.
    """

    values: np.ndarray
    floor: float
    resolution: float = 0.0

    def error(self, results: np.ndarray) -> float:
        """Return the largest |y - ref| / (floor + |ref|); or NaN if any member failed."""
        errors = np.abs(np.asarray(results)[: len(self.values)] - self.values) / (self.floor + np.abs(self.values))
        return float(np.max(errors)) if np.isfinite(results).all() else np.nan

    @staticmethod
    def by(run: Run, floor: float, tightest: float) -> "Reference":
        """Take a solver's results at the tightest tolerance that it can meet.

        Those at ten times that tolerance differ by about ten times their error, which is so the least that can be told.
        """
        solved = (run(rtol)[0] for rtol in reversed(_TOLERANCES) if rtol >= tightest)
        finite = (results for results in solved if np.isfinite(results).all())
        best = Reference(next(finite), floor)
        return best._replace(resolution=best.error(next(finite)))


class Curve(NamedTuple):
    """The error and the seconds at each tolerance."""

    errors: list[float]
    seconds: list[float]

    def at(self, errors: np.ndarray | float) -> np.ndarray:
        """Return the seconds, from a parabola fitted to the logarithms; or a line, if there are few points."""
        fit = np.polyfit(np.log(self.errors), np.log(self.seconds), 2 if len(self.errors) > 5 else 1)
        return np.exp(np.polyval(fit, np.log(errors)))


def timed(solve: Callable[[float], Any], compiles: bool = False) -> Run:
    """Time a function of rtol as a whole. If it `compiles` for each tolerance, it is first run untimed."""

    def run(rtol: float) -> tuple[np.ndarray, float]:
        if compiles:
            solve(rtol)
        began = time.perf_counter()
        results = jax.block_until_ready(solve(rtol))
        return results, time.perf_counter() - began

    return run


def measure(runs: Mapping[str, Run], reference: Reference) -> dict[str, Curve]:
    """Tighten each solver until it passes `TIGHTEST`. They take turns, so that a machine's drift affects them alike."""
    curves, going = {name: Curve([], []) for name in runs}, list(runs)
    for rtol in _TOLERANCES:
        first = {name: _first_run(runs[name], rtol, reference) for name in going}
        going = [name for name in going if not _has_levelled_off(curves[name], first[name][0])]
        first = {name: first[name] for name in going}
        times = {name: [spent] for name, (error, spent) in first.items() if reference.resolution < error < _USEFUL}
        for _ in range(_ROUNDS):
            for name in [name for name, own in times.items() if sum(own) < _ENOUGH]:
                times[name] += _turn(runs[name], rtol)
        for name, own in times.items():
            curves[name].errors.append(first[name][0])
            curves[name].seconds.append(min(own))
        least = max(TIGHTEST, reference.resolution)
        going = [x for x in going if not first[x][0] <= least and min(times.get(x, [0])) < _PATIENCE]
    return {name: curve for name, curve in curves.items() if len(curve.errors) > 1}


def _has_levelled_off(curve: Curve, error: float) -> bool:
    """Tell whether an error is the same as the last. It is then no longer the solver's own, and the curve ends."""
    return bool(curve.errors) and abs(error / curve.errors[-1] - 1) < _LEVEL


def _turn(run: Run, rtol: float) -> list[float]:
    """Repeat a short run, since the first after another solver's finds its code gone from the caches."""
    times = [run(rtol)[1]]
    while sum(times) < _SHORT and len(times) < _MOST_REPEATS:
        times.append(run(rtol)[1])
    return times


def _first_run(run: Run, rtol: float, reference: Reference) -> tuple[float, float]:
    try:
        results, spent = run(rtol)
    except RuntimeError:  # diffsol, SciPy and Cantera raise where they fail.
        return np.nan, np.nan
    return reference.error(results), spent


def shared_errors(*curves: Curve) -> np.ndarray:
    """Spread some errors evenly, in their logarithm, over the range that all the curves reach."""
    tightest, loosest = max(TIGHTEST, *(min(x.errors) for x in curves)), min(LOOSEST, *(max(x.errors) for x in curves))
    return np.geomspace(tightest, loosest, 11) if tightest <= loosest else np.full(1, np.nan)


def times_faster(curve: Curve, other: Curve) -> float:
    """Return the geometric mean of the other's time over a curve's own, over the errors that both reach."""
    errors = shared_errors(curve, other)
    return float(np.exp(np.mean(np.log(other.at(errors) / curve.at(errors)))))
