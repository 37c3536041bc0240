"""A bounded trust-region method that runs many starts side by side, and gives a finished one's lane to the next.

Each iteration does this in every lane:

1. Minimise the quadratic model g.s + s.Hs / 2 over steps s within the radius and the bounds (`trust_region`).
2. Evaluate the objective at the trial point. If it is lower, take the derivatives there too, and move.
3. Shrink or grow the radius, by the ratio of the actual decrease to the predicted one.

A start ends when its model predicts next to no decrease. The objective and its derivatives are evaluated on the
devices; the steps are worked out here, in NumPy. As in Fides (Frohlich and Sorger 2022), the Gauss-Newton matrix serves
as H at first, and BFGS updates go on from it.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxode.fit.batches import Batches
from jaxode.fit.outcomes import Ending, Outcome, Start
from jaxode.fit.trust_region import bfgs_update, box_step, decrease, interior_step

# The radius of the trust region, in the optimiser's variables, of which 1 is a decade or a tenth of a linear range.
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 1e12
_LEAST_RADIUS = 1e-14  # A start whose radius falls below this ends.
# If the ratio of the actual decrease to the predicted one is poor, the radius becomes the step's length / _SHRINK. If
# it is good, the radius becomes at least _GROW times that length.
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
_SHRINK = 4
_GROW = 2
_INTERIOR_ITERATIONS = 50  # After so many, an interior start takes steps that can reach the bounds.

# A start ends when its model predicts less decrease than the sum of these: an absolute amount, a share of chi2, and
# some rounding errors of the objective.
_TOLERANCE = 1e-6
_SHARE_OF_CHI2 = 1e-9
_ROUNDINGS = 4
_TOO_CURVED = 1.5  # The ratio is 2 where the objective is straight and the model is not. Above this, a start goes on.
# A start that ends has converged if even a step of this length would gain less than this amount plus this share of
# chi2, which no statistic could notice.
_CONVERGENCE_RADIUS = 1e-2
_NEGLIGIBLE_DECREASE = 1e-2
_NEGLIGIBLE_SHARE = 1e-6


class _ObjectiveDerivatives(NamedTuple):
    """The quadratic model of the objective at a point.

    Attributes:
        gradient: Its g, of shape (n,).
        hessian: Its H, of shape (n, n): the Gauss-Newton or the BFGS matrix.
    """

    gradient: np.ndarray
    hessian: np.ndarray


class _Proposals(NamedTuple):
    """The best step of each of some lanes, by its model.

    Attributes:
        points: Where the steps lead, of shape (lanes, n).
        lengths: Their lengths, as the radius measures them.
        predicted: The decreases in the objective that the models predict.
    """

    points: np.ndarray
    lengths: np.ndarray
    predicted: np.ndarray


@dataclass
class _Lane:
    """A start in progress.

    Attributes:
        start: Where it set out from, and its bounds.
        point: The best variables so far.
        gradient: The objective's gradient at that point.
        hessian: The model's matrix at that point.
        is_interior: Whether its steps still keep off the bounds.
        objective: The objective at that point; inf until the first point has been evaluated.
        chi2: The sum of the squared residuals at that point.
        radius: The radius of the trust region.
        iterations: How many steps it has tried.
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

    @staticmethod
    def at(start: Start) -> "_Lane":
        """Set out from a start. The model is zero, and so is the first step: the first trial is the start itself."""
        size = len(start.variables)
        return _Lane(
            start=start,
            point=start.variables,
            gradient=np.zeros(size),
            hessian=np.zeros((size, size)),
            is_interior=start.is_interior,
        )

    @property
    def is_new(self) -> bool:
        """Whether the lane has no finite objective yet."""
        return np.isinf(self.objective)

    def adapt(self, trial: "_Trial", is_taken: bool) -> None:
        """Count a step, and adapt the radius. Interior steps cannot reach a minimum at a bound, so they soon end."""
        ratio = (self.objective - trial.objective) / trial.predicted if is_taken else 0
        self.radius = _next_radius(self.radius, trial.length, ratio)
        self.iterations += 1
        if self.is_interior and (self.iterations >= _INTERIOR_ITERATIONS or trial.predicted < _TOLERANCE):
            self.is_interior = False
            self.radius = max(self.radius, _CONVERGENCE_RADIUS)

    def ending(self, outcome: Outcome) -> Ending:
        """Record where the lane stands, as the end of its start."""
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
    """A point that a lane has tried.

    Attributes:
        lane: The lane.
        point: The variables that were tried.
        objective: The objective there, or inf if it is not finite.
        chi2: The sum of the squared residuals there.
        status: The `Status` of a solve that failed there, or 0.
        length: The length of the step.
        predicted: The decrease that the lane's model predicted.
        is_last: Whether this step ends the start.
    """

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
                self._lanes[start.number] = _Lane.at(start)
            for ending in self._iterate():
                yield ending
                del self._lanes[ending.start]

    def unfinished(self) -> list[Ending]:
        """List where the starts that are in progress stand."""
        return [lane.ending(Outcome.INTERRUPTED) for lane in self._lanes.values() if not lane.is_new]

    def _iterate(self) -> list[Ending]:
        """Try one step in every lane, and list the starts that end. Derivatives are taken only at better points."""
        trials = self._try_steps(list(self._lanes.values()))
        better = [trial for trial in trials if trial.objective < trial.lane.objective and not trial.is_last]
        derivatives = self._derivatives(better)
        endings = []
        for trial in trials:
            outcome = self._update_lane(trial, derivatives.get(trial.lane.start.number))
            if outcome is not None:
                endings.append(trial.lane.ending(outcome))
        return endings

    def _try_steps(self, lanes: list[_Lane]) -> list[_Trial]:
        """Propose a step for each lane, and evaluate the objective after all of them as one batch."""
        points, lengths, predicted = _propose(lanes, radii=np.array([lane.radius for lane in lanes]))
        objectives, chi2s, statuses = map(np.asarray, self.batches.evaluate(points))
        objectives = np.where(np.isfinite(objectives), objectives, np.inf)
        trials = []
        for k, lane in enumerate(lanes):
            may_end = not lane.is_new and not lane.is_interior
            trials.append(
                _Trial(
                    lane=lane,
                    point=points[k],
                    objective=objectives[k],
                    chi2=chi2s[k],
                    status=int(statuses[k]),
                    length=lengths[k],
                    predicted=predicted[k],
                    is_last=may_end and self._is_last(lane, predicted[k], actual=lane.objective - objectives[k]),
                )
            )
        return trials

    def _is_last(self, lane: _Lane, predicted: float, actual: float) -> bool:
        """Tell whether a step ends its start, given the predicted and the actual decrease in the objective.

        The tolerance is tighter where chi2 is small, as it is for data without noise or with too large a sigma.
        """
        rounding = _ROUNDINGS * np.finfo(self.batches.dtype).eps * abs(lane.objective)
        tolerance = _TOLERANCE * min(1, lane.chi2) + _SHARE_OF_CHI2 * lane.chi2 + rounding
        is_too_curved = actual > _TOO_CURVED * predicted + rounding
        return (predicted <= tolerance and not is_too_curved) or lane.radius < _LEAST_RADIUS

    def _derivatives(self, trials: list[_Trial]) -> dict[int, _ObjectiveDerivatives]:
        """Return the model at the point of each trial, by the number of its start."""
        by_gauss_newton = [trial for trial in trials if trial.lane.iterations < self.gauss_newton_iterations]
        by_bfgs = [trial for trial in trials if trial.lane.iterations >= self.gauss_newton_iterations]
        models = {}
        if by_gauss_newton:
            points = np.array([trial.point for trial in by_gauss_newton])
            gradients, hessians = map(np.asarray, self.batches.gauss_newton(points))
            for trial, gradient, hessian in zip(by_gauss_newton, gradients, hessians, strict=True):
                models[trial.lane.start.number] = _ObjectiveDerivatives(gradient=gradient, hessian=hessian)
        if by_bfgs:
            points = np.array([trial.point for trial in by_bfgs])
            gradients = np.asarray(self.batches.gradient(points))
            for trial, gradient in zip(by_bfgs, gradients, strict=True):
                hessian = _bfgs_matrix(trial, gradient, is_only_method=not self.gauss_newton_iterations)
                models[trial.lane.start.number] = _ObjectiveDerivatives(gradient=gradient, hessian=hessian)
        return models

    def _update_lane(self, trial: _Trial, derivatives: _ObjectiveDerivatives | None) -> Outcome | None:
        """Move a lane to its trial's point or not, and adapt its radius.

        Args:
            trial: The point that the lane has tried.
            derivatives: The model there; None if the point is no better, or is the lane's last.

        Returns:
            How the start has ended, or None if it goes on.
        """
        lane = trial.lane
        was_new = lane.is_new
        is_better = trial.objective < lane.objective
        is_accepted = derivatives is not None and all(np.isfinite(part).all() for part in derivatives)
        has_bad_derivatives = derivatives is not None and not is_accepted

        if np.isinf(trial.objective) or has_bad_derivatives:
            lane.failure = trial.status
        elif derivatives is None and not trial.is_last:
            lane.failure = None
        outcome = _final_outcome(lane) if trial.is_last else None

        if not was_new:
            lane.adapt(trial, is_taken=is_accepted)
        # The first and the last point are kept even without derivatives, since no step is then taken from them.
        if is_accepted or (is_better and (was_new or trial.is_last)):
            lane.point = trial.point
            lane.objective = float(trial.objective)
            lane.chi2 = float(trial.chi2)
        if is_accepted and derivatives is not None:
            lane.gradient, lane.hessian = derivatives
        elif was_new:
            return Outcome.NO_GRADIENT if has_bad_derivatives else Outcome.NOT_FINITE

        if outcome is None and lane.iterations >= self.max_iterations:
            return Outcome.MAX_ITERATIONS
        return outcome


def _propose(lanes: list[_Lane], radii: np.ndarray) -> _Proposals:
    """Minimise the model of each lane, within a radius and the lane's bounds."""
    points = np.array([lane.point for lane in lanes])
    gradients = np.array([lane.gradient for lane in lanes])
    hessians = np.array([lane.hessian for lane in lanes])
    low = np.array([lane.start.low for lane in lanes])
    high = np.array([lane.start.high for lane in lanes])
    is_interior = np.array([lane.is_interior for lane in lanes])
    lowest_steps = low - points
    highest_steps = high - points

    subproblems = gradients, hessians, radii, lowest_steps, highest_steps
    steps = np.zeros_like(gradients)
    if not is_interior.all():
        steps[~is_interior] = box_step(*(x[~is_interior] for x in subproblems))
    lengths = np.linalg.norm(steps, axis=1)
    if is_interior.any():
        steps[is_interior], lengths[is_interior] = interior_step(*(x[is_interior] for x in subproblems))

    # A step to a bound must land exactly on it, whatever the rounding of the sum.
    reached = np.where(steps <= lowest_steps, low, np.where(steps >= highest_steps, high, points + steps))
    return _Proposals(
        points=np.clip(reached, low, high), lengths=lengths, predicted=decrease(gradients, hessians, steps)
    )


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """Return the radius after a step of some length, by Nocedal and Wright's algorithm 4.1.

    `ratio` is the actual decrease over the predicted one, or 0 if the step was refused.
    """
    if ratio < _POOR_RATIO:
        return max(min(radius, length) / _SHRINK, _LEAST_RADIUS / 2)  # Positive, but small enough to end the start.
    if ratio > _GOOD_RATIO:
        return min(max(radius, _GROW * length), _LARGEST_RADIUS)
    return radius


def _bfgs_matrix(trial: _Trial, gradient: np.ndarray, is_only_method: bool) -> np.ndarray:
    """Return the BFGS matrix at a trial's point, given the gradient there.

    Let s be the step, and y the change in the gradient. With no Gauss-Newton matrix to go on from, H starts as the mean
    curvature of a step, (s.y / s.s) I. The curvature far from the data can be huge. So if BFGS `is_only_method`, all of
    H is also scaled by s.y / s.Hs whenever a step finds less curvature than it expected (Oren and Luenberger 1974).
    """
    lane = trial.lane
    identity = np.eye(len(gradient))
    if lane.is_new:
        return 0 * identity
    step = trial.point - lane.point
    change = gradient - lane.gradient
    hessian = lane.hessian
    with np.errstate(all="ignore"):  # What is not finite is refused later.
        actual = step @ change
        if not hessian.any():
            hessian = max(actual, 0) / (step @ step) * identity
        if is_only_method and 0 < actual < (expected := step @ hessian @ step):
            hessian = hessian * actual / expected
        return bfgs_update(hessian[None], step[None], change[None])[0]


def _final_outcome(lane: _Lane) -> Outcome:
    """Tell whether a start that can go no further is at a minimum, or only has a trust region that has collapsed."""
    radius = max(lane.radius, _CONVERGENCE_RADIUS)
    (predicted,) = _propose([lane], radii=np.array([radius])).predicted
    if predicted < _NEGLIGIBLE_DECREASE + _NEGLIGIBLE_SHARE * lane.chi2:
        return Outcome.CONVERGED
    return Outcome.STALLED if lane.failure is None else Outcome.BLOCKED
