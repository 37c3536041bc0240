"""A bounded trust-region method that runs many starts side by side, and gives a finished one's lane to the next.

The objective and its derivatives are evaluated on the devices; the steps are worked out here, in NumPy. As in Fides
(Frohlich and Sorger 2022), the Gauss-Newton matrix serves at first, and BFGS updates go on from it.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxode.fit.batches import Batches
from jaxode.fit.trust_region import bfgs_update, box_step, decrease, interior_step

_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 1e12
_LEAST_RADIUS = 1e-14
_INTERIOR_ITERATIONS = 50
_POOR = 0.25
_GOOD = 0.75  # Ratios of the actual decrease to the predicted one.
# A start ends when its model predicts less decrease than this: in absolute terms, and as a share of chi2.
_TOLERANCE = 1e-6
_SHARE_OF_CHI2 = 1e-9
_TOO_CURVED = 1.5  # The ratio is 2 where the objective is straight and the model is not. A start then goes on.
# It has converged if even a step of this length would gain less than this, which no statistic could notice.
_TELLING_RADIUS = 1e-2
_TELLING_DECREASE = 1e-2


class Outcome(IntEnum):
    """How a start ended."""

    CONVERGED = 0
    STALLED = 1
    MAX_ITERATIONS = 2
    BLOCKED = 3
    NOT_FINITE = 4
    NO_GRADIENT = 5
    INTERRUPTED = 6

    @property
    def meaning(self) -> str:
        """That in words."""
        return _MEANINGS[self]


_MEANINGS = {
    Outcome.CONVERGED: "converged",
    Outcome.STALLED: "stalled on a slope, where the objective has a kink or is rough (try a smaller rtol)",
    Outcome.MAX_ITERATIONS: "used up max_iterations",
    Outcome.BLOCKED: "stopped beside points where the objective or its gradient is not finite",
    Outcome.NOT_FINITE: "had no finite objective at the start",
    Outcome.NO_GRADIENT: "had no finite gradient at the start",
    Outcome.INTERRUPTED: "interrupted",
}


class Ending(NamedTuple):
    """Where and how a start ended.

    Attributes:
        start: Its number.
        variables: Its best point.
        objective: The value there, or inf.
        status: If it ended because a solve failed, that solve's `Status`; else 0.
    """

    start: int
    variables: np.ndarray
    objective: float
    outcome: Outcome
    status: int
    iterations: int


class Start(NamedTuple):
    """The number of a start, its variables, their bounds, and whether its first steps keep off those."""

    number: int
    variables: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_interior: bool = False


@dataclass
class _Lane:
    """A start in progress.

    Attributes:
        point: The best variables so far. The objective, chi2 and the derivatives are those there.
        is_interior: Whether its steps still keep off the bounds.
        failure: If the last point that was refused had no finite objective or gradient, its status; else None.
    """

    start: Start
    point: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    is_interior: bool
    objective: float = np.inf
    chi2: float = 0.0
    radius: float = _FIRST_RADIUS
    iterations: int = 0
    failure: int | None = None

    @property
    def is_new(self) -> bool:
        return np.isinf(self.objective)

    def adapt(self, trial: "_Trial", is_taken: bool) -> None:
        """Count a step, and adapt the radius. Interior steps cannot reach a minimum at a bound, so they soon end."""
        ratio = (self.objective - trial.objective) / trial.predicted if is_taken else 0
        self.radius, self.iterations = _next_radius(self.radius, trial.length, ratio), self.iterations + 1
        if self.is_interior and (self.iterations >= _INTERIOR_ITERATIONS or trial.predicted < _TOLERANCE):
            self.is_interior, self.radius = False, max(self.radius, _TELLING_RADIUS)

    def ending(self, outcome: Outcome) -> Ending:
        status = (self.failure or 0) if outcome in (Outcome.BLOCKED, Outcome.NOT_FINITE) else 0
        return Ending(
            start=self.start.number,
            variables=self.point,
            objective=self.objective,
            outcome=outcome,
            status=status,
            iterations=self.iterations,
        )


class _Trial(NamedTuple):
    """A point that a lane has tried, with the decrease that its model predicted, and whether that ends the start."""

    lane: _Lane
    point: np.ndarray
    objective: float
    chi2: float
    status: int
    length: float
    predicted: float
    is_last: bool


class LocalSearch:
    """Minimises from some starts.

    Args:
        batches: Evaluates the objective.
        gauss_newton_iterations: For how many iterations of each start the Gauss-Newton matrix is used.
        max_iterations: The most steps that a start may try.
    """

    def __init__(self, batches: Batches, gauss_newton_iterations: int, max_iterations: int) -> None:
        self.batches = batches
        self.gauss_newton_iterations = gauss_newton_iterations
        self.max_iterations = max_iterations
        self._lanes: dict[int, _Lane] = {}
        self._waiting: deque[Start] = deque()

    def add(self, starts: Sequence[Start]) -> None:
        """Queue some starts, before or during a run."""
        self._waiting += starts

    def run(self, starts: Sequence[Start]) -> Iterator[Ending]:
        """Yield each start as it ends."""
        self.add(starts)
        while self._waiting or self._lanes:
            while self._waiting and len(self._lanes) < self.batches.lanes:
                start = self._waiting.popleft()
                size = len(start.variables)
                flat = np.zeros(size), np.zeros((size, size))
                self._lanes[start.number] = _Lane(start, start.variables, *flat, start.is_interior)
            for ending in self._iterate():
                yield ending
                del self._lanes[ending.start]

    def unfinished(self) -> list[Ending]:
        """List where the starts that are in progress stand."""
        return [lane.ending(Outcome.INTERRUPTED) for lane in self._lanes.values() if not lane.is_new]

    def _iterate(self) -> list[Ending]:
        """Try one step in every lane. Derivatives are taken only at the points that are better."""
        trials = self._try(list(self._lanes.values()))
        better = [trial for trial in trials if trial.objective < trial.lane.objective and not trial.is_last]
        derivatives = self._derivatives(better)
        outcomes = [self._conclude(trial, derivatives.get(trial.lane.start.number)) for trial in trials]
        return [trial.lane.ending(x) for trial, x in zip(trials, outcomes, strict=True) if x is not None]

    def _try(self, lanes: list[_Lane]) -> list[_Trial]:
        points, lengths, predicted = _steps(lanes, np.array([lane.radius for lane in lanes]))
        objectives, chi2s, statuses = map(np.asarray, self.batches.evaluate(points))
        objectives = np.where(np.isfinite(objectives), objectives, np.inf)
        trials = []
        for k, lane in enumerate(lanes):
            may_end = not lane.is_new and not lane.is_interior
            is_last = may_end and self._is_last(lane, predicted[k], lane.objective - objectives[k])
            evaluation = objectives[k], chi2s[k], int(statuses[k])
            trials.append(_Trial(lane, points[k], *evaluation, lengths[k], predicted[k], is_last))
        return trials

    def _is_last(self, lane: _Lane, predicted: float, actual: float) -> bool:
        """Tell whether a step ends its start, given the decrease in the objective.

        The tolerance is tighter where chi2 is small, as it is for data without noise or with too large a sigma.
        """
        rounding = 4 * np.finfo(self.batches.dtype).eps * abs(lane.objective)
        tolerance = _TOLERANCE * min(1, lane.chi2) + _SHARE_OF_CHI2 * lane.chi2 + rounding
        is_too_curved = actual > _TOO_CURVED * predicted + rounding
        return predicted <= tolerance and not is_too_curved or lane.radius < _LEAST_RADIUS

    def _derivatives(self, trials: list[_Trial]) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return the gradient and the matrix at the point of each trial, by the number of its start."""
        early = [trial for trial in trials if trial.lane.iterations < self.gauss_newton_iterations]
        late = [trial for trial in trials if trial.lane.iterations >= self.gauss_newton_iterations]
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if early:
            gradients, hessians = map(np.asarray, self.batches.gauss_newton(np.array([x.point for x in early])))
            found |= {x.lane.start.number: (g, h) for x, g, h in zip(early, gradients, hessians, strict=True)}
        if late:
            gradients = np.asarray(self.batches.gradient(np.array([x.point for x in late])))
            for trial, gradient in zip(late, gradients, strict=True):
                found[trial.lane.start.number] = gradient, _updated(trial, gradient, not self.gauss_newton_iterations)
        return found

    def _conclude(self, trial: _Trial, derivatives: tuple[np.ndarray, np.ndarray] | None) -> Outcome | None:
        """Move a lane to its trial's point or not, and adapt its radius. Return how it has ended, if it has."""
        lane = trial.lane
        was_new = trial.lane.is_new
        is_smooth = derivatives is not None and all(np.isfinite(part).all() for part in derivatives)
        if np.isinf(trial.objective) or derivatives is not None and not is_smooth:
            lane.failure = trial.status
        elif derivatives is None and not trial.is_last:
            lane.failure = None
        verdict = _verdict(lane) if trial.is_last else None
        if not was_new:
            lane.adapt(trial, is_taken=is_smooth)
        if is_smooth or (was_new or trial.is_last) and trial.objective < lane.objective:
            lane.point, lane.objective, lane.chi2 = trial.point, float(trial.objective), float(trial.chi2)
        if is_smooth and derivatives is not None:
            lane.gradient, lane.hessian = derivatives
        elif was_new:
            return Outcome.NOT_FINITE if derivatives is None else Outcome.NO_GRADIENT
        return Outcome.MAX_ITERATIONS if verdict is None and lane.iterations >= self.max_iterations else verdict


def _steps(lanes: list[_Lane], radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best point of each lane's model within a radius, how far that is, and the predicted decrease."""
    points, gradients, hessians, low, high = map(
        np.array, zip(*((x.point, x.gradient, x.hessian, x.start.low, x.start.high) for x in lanes), strict=True)
    )
    models = gradients, hessians, radii, low - points, high - points
    is_interior = np.array([lane.is_interior for lane in lanes])
    steps = np.zeros_like(gradients)
    if not is_interior.all():
        steps[~is_interior] = box_step(*(x[~is_interior] for x in models))
    lengths = np.linalg.norm(steps, axis=1)
    if is_interior.any():
        steps[is_interior], lengths[is_interior] = interior_step(*(x[is_interior] for x in models))
    reached = np.where(steps <= low - points, low, np.where(steps >= high - points, high, points + steps))
    return np.clip(reached, low, high), lengths, decrease(gradients, hessians, steps)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """Follow Nocedal and Wright's algorithm 4.1, given the length of the step that was tried."""
    if ratio < _POOR:
        return max(min(radius, length) / 4, _LEAST_RADIUS / 2)
    return min(max(radius, 2 * length), _LARGEST_RADIUS) if ratio > _GOOD else radius


def _updated(trial: _Trial, gradient: np.ndarray, is_alone: bool) -> np.ndarray:
    """Return the BFGS matrix at a trial's point.

    If BFGS `is_alone`, that starts as the mean curvature of a step. The curvature far from the data can be huge, so the
    whole matrix is also scaled down whenever a step finds less than it expected (Oren and Luenberger 1974).
    """
    lane = trial.lane
    identity = np.eye(len(gradient))
    if lane.is_new:
        return 0 * identity
    step = trial.point - lane.point
    change = gradient - lane.gradient
    hessian = lane.hessian
    with np.errstate(all="ignore"):  # What is not finite is refused later.
        if not hessian.any():
            hessian = max(step @ change, 0) / (step @ step) * identity
        if is_alone and 0 < step @ change < step @ hessian @ step:
            hessian = hessian * (step @ change) / (step @ hessian @ step)
        return bfgs_update(hessian[None], step[None], change[None])[0]


def _verdict(lane: _Lane) -> Outcome:
    """Tell whether a start that can go no further is at a minimum, or only has a trust region that has collapsed."""
    if _steps([lane], np.array([max(lane.radius, _TELLING_RADIUS)]))[2][0] < _TELLING_DECREASE + 1e-6 * lane.chi2:
        return Outcome.CONVERGED
    return Outcome.STALLED if lane.failure is None else Outcome.BLOCKED
