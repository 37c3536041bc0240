"""Present a solution as SciPy does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxode.solution import Solution
from jaxode.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


_COUNTS = {"nfev": "f_evals", "njev": "jacobians", "nlu": "factorizations"}  # SciPy's names for ours.
_MESSAGES = {  # Programs compare these with SciPy's.
    Status.SUCCESS: "The solver successfully reached the end of the integration interval.",
    Status.EVENT: "A termination event occurred.",
}


class EventRecord(NamedTuple):
    """All the occurrences of one event.

    Attributes:
        t: Their times, of shape (occurrences,).
        y: The states then, of shape (occurrences, n).
    """

    t: np.ndarray
    y: np.ndarray


class Interpolant:
    """The `sol` of a result. Like SciPy's `OdeSolution`, it extends the first and the last step beyond the span.

    In step i it is y(t) = sum over k of coefficients[i, k] * theta**k, where theta = (t - ts[i]) / h[i].

    Args:
        ts: The times between which the steps run, of shape (steps + 1,).
        h: The length for which each step's polynomial is scaled, of shape (steps,).
        coefficients: The polynomials, of shape (steps, powers, n).

    Attributes:
        ts: As given.
        t_min: The least of those times.
        t_max: The greatest of those times.

    Examples:
        >>> from jaxode.compat import solve_ivp
        >>> solve_ivp(lambda t, y: -y, (0, 1), [1.0], dense_output=True).sol([0.0, 0.5]).round(2)
        array([[1.  , 0.61]])
    """

    def __init__(self, ts: np.ndarray, h: np.ndarray, coefficients: np.ndarray) -> None:
        self.ts = ts
        self.t_min = ts.min()
        self.t_max = ts.max()
        self._h = np.where(h == 0, np.inf, h)
        self._coefficients = coefficients

    @staticmethod
    def constant(span: Sequence[float], y: np.ndarray) -> "Interpolant":
        """Return an interpolant that is y at all times."""
        return Interpolant(ts=np.array(span, float), h=np.zeros(1), coefficients=y[None, None])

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
        coefficients = np.asarray(dense.coefficients)[:steps]
        if np.iscomplexobj(y):  # The solver holds the real parts, and then the imaginary ones.
            coefficients = coefficients[..., : len(y)] + 1j * coefficients[..., len(y) :]
        return Interpolant(ts=ts, h=np.asarray(dense.h)[:steps], coefficients=coefficients)

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """Return the state at one time, of shape (n,); or at a vector of times, of shape (n, times)."""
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


def to_result(
    solution: Solution, records: list[EventRecord] | None, *, was_cut_short: bool, dense_output: bool
) -> "OptimizeResult":
    """Convert a solution to SciPy's kind of result.

    Args:
        solution: The solution. If it saved nothing, it is dense, and the result holds the end of each step.
        records: The occurrences of each event; or None if no events were given.
        was_cut_short: Whether its span was cut short at an event, which then counts as having ended it.
        dense_output: Whether the result is to hold the interpolant.
    """
    status = Status.EVENT if was_cut_short and solution.ok else Status(int(solution.status))
    interpolant = None if solution.dense is None else Interpolant.of(solution)
    if solution.ts is None:
        assert interpolant is not None
        t = interpolant.ts[: int(solution.stats.steps) + 1]
        y = interpolant(t)
    else:
        reached = ~np.isnan(solution.ts)
        t = np.asarray(solution.ts)[reached]
        y = np.asarray(solution.ys)[reached].T
    counts = {theirs: int(solution.stats[ours]) for theirs, ours in _COUNTS.items()}
    return _result(t, y, sol=interpolant if dense_output else None, records=records, counts=counts, status=status)


def empty_result(
    span: Sequence[float], t_eval: ArrayLike | None, *, event_count: int | None, dense_output: bool
) -> "OptimizeResult":
    """Return the result for a system of no equations. `event_count` is None if no events were given."""
    t = np.array(span if t_eval is None else t_eval, float)
    interpolant = Interpolant.constant(span, np.zeros(0))
    no_occurrences = EventRecord(t=np.zeros(0), y=np.zeros(0))
    return _result(
        t,
        np.zeros((0, len(t))),
        sol=interpolant if dense_output else None,
        records=None if event_count is None else [no_occurrences] * event_count,
        counts=dict.fromkeys(_COUNTS, 0),
        status=Status.SUCCESS,
    )


def _result(
    t: np.ndarray,
    y: np.ndarray,
    sol: Interpolant | None,
    records: list[EventRecord] | None,
    counts: dict[str, int],
    status: Status,
) -> "OptimizeResult":
    """Fill in SciPy's fields. Its status is 0 at the end of the span, 1 at an event, and -1 for any failure."""
    from scipy.optimize import OptimizeResult  # Slow to import, and needed only here.

    return OptimizeResult(
        t=t if len(t) else t.view(_Empty),
        y=y if len(t) else y.view(_Empty),
        sol=sol,
        t_events=None if records is None else [record.t for record in records],
        y_events=None if records is None else [record.y if len(record.y) else np.array([]) for record in records],
        **counts,
        status=int(status) if status in _MESSAGES else -1,
        message=_MESSAGES.get(status, status.advice),
        success=status in _MESSAGES,
    )
