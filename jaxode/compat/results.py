"""Present a solution as SciPy does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxode.solution import Solution
from jaxode.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Records = list[tuple[np.ndarray, np.ndarray]]  # The times and the states of each event.
_MESSAGES = {  # Programs compare these with SciPy's.
    Status.SUCCESS: "The solver successfully reached the end of the integration interval.",
    Status.EVENT: "A termination event occurred.",
}


class Interpolant:
    """Stands in for SciPy's `OdeSolution`. Like that, it extends the first and the last step beyond the span.

    Args:
        ts: The times between which the steps run.
        h: The length for which each step's polynomial is scaled.
        coefficients: By step, power and component.
    """

    def __init__(self, ts: np.ndarray, h: np.ndarray, coefficients: np.ndarray) -> None:
        self.ts = ts
        self.t_min = ts.min()
        self.t_max = ts.max()
        self._h = np.where(h == 0, np.inf, h)
        self._coefficients = coefficients

    @staticmethod
    def constant(span: Sequence[float], y: np.ndarray) -> "Interpolant":
        """Hold one state."""
        return Interpolant(np.array(span, float), np.zeros(1), y[None, None])

    @staticmethod
    def of(solution: Solution) -> "Interpolant":
        """Read a solution's dense output."""
        dense = solution.dense
        steps = int(solution.stats.steps)
        y = np.asarray(solution.y_last)
        assert dense is not None
        if not steps:
            return Interpolant.constant([float(dense.t0)] * 2, y)
        ts = np.append(np.asarray(dense.t0) + np.asarray(dense.start)[:steps], solution.t)
        rows = np.asarray(dense.coefficients)[:steps]
        rows = rows[..., : len(y)] + 1j * rows[..., len(y) :] if np.iscomplexobj(y) else rows
        return Interpolant(ts, np.asarray(dense.h)[:steps], rows)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        t = np.asarray(t, float)
        sign = -1 if self.ts[-1] < self.ts[0] else 1
        step = np.searchsorted(sign * self.ts[1:-1], sign * t, side="right")
        theta = ((t - self.ts[step]) / self._h[step])[..., None]
        value = self._coefficients[step, -1]
        for power in reversed(range(self._coefficients.shape[1] - 1)):
            value = value * theta + self._coefficients[step, power]
        return value.T


class _Empty(np.ndarray):
    """Where nothing was saved SciPy gives a list, which programs test for truth. NumPy refuses that of an array."""

    def __bool__(self) -> bool:
        return False


def to_result(solution: Solution, records: Records | None, stopped: bool, dense_output: bool) -> "OptimizeResult":
    """Convert a solution. `stopped` says that its span was cut short at an event."""
    status = Status.EVENT if stopped and solution.ok else Status(int(solution.status))
    interpolant = None if solution.dense is None else Interpolant.of(solution)
    if solution.ts is None:
        assert interpolant is not None
        t = interpolant.ts[: int(solution.stats.steps) + 1]
        y = interpolant(t)
    else:
        reached = ~np.isnan(solution.ts)
        t = np.asarray(solution.ts)[reached]
        y = np.asarray(solution.ys)[reached].T
    counts = [int(solution.stats[name]) for name in ("f_evals", "jacobians", "factorizations")]
    return _result(t, y, interpolant if dense_output else None, records, counts, status)


def of_nothing(span: Sequence[float], t_eval: ArrayLike | None, events: int | None, dense: bool) -> "OptimizeResult":
    """Return the result for a system of no equations."""
    t = np.array(span if t_eval is None else t_eval, float)
    interpolant = Interpolant.constant(span, np.zeros(0))
    records = None if events is None else [(np.zeros(0), np.zeros(0))] * events
    return _result(t, np.zeros((0, len(t))), interpolant if dense else None, records, [0, 0, 0], Status.SUCCESS)


def _result(
    t: np.ndarray, y: np.ndarray, sol: Interpolant | None, records: Records | None, counts: list[int], status: Status
) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # Slow to import, and needed only here.

    return OptimizeResult(
        t=t if len(t) else t.view(_Empty),
        y=y if len(t) else y.view(_Empty),
        sol=sol,
        t_events=None if records is None else [times for times, _ in records],
        y_events=None if records is None else [ys if len(ys) else np.array([]) for _, ys in records],
        **dict(zip(("nfev", "njev", "nlu"), counts, strict=True)),
        status=int(status) if status in _MESSAGES else -1,
        message=_MESSAGES.get(status, status.advice),
        success=status in _MESSAGES,
    )
