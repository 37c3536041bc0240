"""The right answer to a problem, from NumPy and SciPy alone.

The solve restarts at every known switch on time, and SciPy's events locate those on the state, so each piece is smooth.
Derivatives are central differences at two step sizes, combined by Richardson's rule.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.integrate import solve_ivp

from tests.generated.parts import Branch

RTOL, ATOL = 1e-12, 1e-14
LONGEST_STEP = 0.25  # SciPy sees an event only by the signs at the ends of a step; stays are longer than this.
LEAST_GAP = 0.01  # Between the moments of different parts: more than any difference moves one.
LEAST_SLOPE = 0.1  # Of a margin at its zero, on both sides. A shallower crossing magnifies errors.
LEAST_CLEARANCE = 0.01  # Of a margin where it turns back, or where a jump leaves it.
MOST_CROSSINGS = 12
LARGEST_STATE = 20  # Of x0; the spellings hold up to 50.
MOST_GROWTH = 20  # Of a change in the start. The tolerances in `script` allow for this much.
DIFFERENCE_STEPS = {1: 1e-3, 2: 4e-3}  # By order: errors of 1e-11 in the values become 1e-8 and 1e-6.
MOST_DISAGREEMENT = {1: 1e-3, 2: 5e-3}  # Between the two step sizes, relative to the largest entry or to 1.


class Unreliable(Exception):
    """The problem grazes a switch, slides along one or is ill-conditioned, so that it can prove nothing."""


@dataclass(frozen=True)
class Answer:
    """What a solve must give.

    Attributes:
        values: The states at each save time that is reached, then the last state, then the last time.
        reached: How many save times are reached.
        counts: How often each event fires.
        restarts: How many smooth pieces the solution has.
        derivative: The gradient or the Hessian of `weights(len(values)) @ values` in the case's inputs.
        doubt: A bound on the error of each entry of `derivative`.
        typical: The root sum of squares of the terms of each entry: its size, but for a chance cancellation.
    """

    values: np.ndarray
    reached: int
    counts: tuple[int, ...]
    restarts: int
    derivative: np.ndarray | None = None
    doubt: np.ndarray | None = None
    typical: np.ndarray | None = None


def weights(size):
    """Return the weights of the loss: of both signs and all different, so that no two errors cancel."""
    return np.cos(np.arange(size))


def _require(condition, reason):
    if not condition:
        raise Unreliable(reason)


def rates_of(branches, t, y):
    """Return y' as a list, given each part with its `Branch`, and the state by name."""
    rates = dict.fromkeys(y, 0.0)
    for part, branch in branches:
        for name, term in part.rates(t, y, branch).items():
            rates[name] += term
    for part, _ in branches:
        part.divide_by_mass(t, y, rates)
    return list(rates.values())


class _Integration:
    """One solve, piece by piece. If `careful`, it also looks between the steps for a margin that nearly vanishes."""

    def __init__(self, problem, careful):
        self.problem = problem
        self.careful = careful
        self.names = problem.states
        self.t = problem.span[0]
        self.y = {name: value for part in problem.parts for name, value in part.initial().items()}
        self.watched = [part for part in problem.parts if part.margin(self.y) is not None]
        self.above = {}
        self.crossings = {part: [] for part in self.watched}
        self.pieces = 0
        self.ended = False

    def named(self, vector):
        return dict(zip(self.names, vector.tolist(), strict=True))

    def vector(self):
        return np.array([self.y[name] for name in self.names])

    def field(self, now):
        """Return the smooth right-hand side that holds at the time `now`, on the present side of each switch."""
        branches = [(part, Branch(now, self.above.get(part, False))) for part in self.problem.parts]
        return lambda t, vector: rates_of(branches, t, self.named(vector))

    def settle(self, now):
        for part in self.problem.parts:
            part.settle(self.t, self.y, Branch(now, above=False))

    def find_sides(self):
        """Note the side of each switch, at the start or after a jump of the state."""
        for part in self.watched:
            margin = part.margin(self.y)
            _require(abs(margin) > LEAST_CLEARANCE, "a jump lands on a switch")
            if self.above.get(part, margin > 0) != (margin > 0) and part.direction is None:
                self.note_crossing(part)
            self.above[part] = margin > 0

    def note_crossing(self, part):
        times = self.crossings[part]
        _require(not times or self.t - times[-1] > part.shortest_stay, "a brief stay on one side")
        _require(len(times) < MOST_CROSSINGS, "too many crossings")
        times.append(self.t)

    def leaving(self, part):
        """Return SciPy's event for the moment at which a margin leaves its present side."""

        def event(t, vector):
            return part.margin(self.named(vector))

        event.terminal, event.direction = True, -1 if self.above[part] else 1
        return event

    def check_slope(self, part, now, sign):
        y, nudge = self.vector(), 1e-6
        ahead = y + nudge * np.array(self.field(now)(self.t, y))
        slope = (part.margin(self.named(ahead)) - part.margin(self.y)) / nudge
        _require(sign * slope > LEAST_SLOPE, "it grazes or slides")

    def check_clearance(self, piece):
        samples = [self.named(y) for y in piece.sol(np.linspace(piece.t[0], piece.t[-1], 100)).T]
        _require(max(abs(y["x0"]) for y in samples) < LARGEST_STATE, "it grows too large")
        for part in self.watched:
            distance = np.array([part.margin(y) for y in samples]) * (1 if self.above[part] else -1)
            inner = distance[1:-1]
            turns = (inner < distance[:-2]) & (inner < distance[2:])
            _require(np.all(inner[turns] > LEAST_CLEARANCE), "it nearly touches a switch")

    def cross(self, part, now):
        """Pass a zero of a part's margin: change sides, or fire its event."""
        sign = -1 if self.above[part] else 1
        self.check_slope(part, now, sign)
        self.above[part] = sign > 0
        if part.direction is None:
            self.check_slope(part, now, sign)
            self.note_crossing(part)
        elif part.direction == sign:
            self.note_crossing(part)
            self.ended = part.terminal
            if not part.terminal:
                part.reset(self.y)
                self.settle(now)
                self.find_sides()

    def advance(self, end):
        """Integrate up to the next stop, or to a terminal event."""
        now = (self.t + end) / 2
        before = dict(self.y)
        for part in self.problem.parts:
            part.dose(self.t, self.y)
        self.settle(now)
        if not self.above or self.y["x0"] != before["x0"]:
            self.find_sides()

        stiff = any(part.stiff for part in self.problem.parts)
        while self.t < end and not self.ended:
            try:
                piece = solve_ivp(
                    self.field(now),
                    (self.t, end),
                    self.vector(),
                    method="LSODA" if stiff else "DOP853",
                    rtol=RTOL,
                    atol=ATOL,
                    max_step=LONGEST_STEP,
                    events=[self.leaving(part) for part in self.watched] or None,
                    dense_output=self.careful,
                )
            except ValueError as error:  # LSODA's interpolant can miss the state at the start of its step.
                _require("different signs" not in str(error), "SciPy cannot locate a crossing")
                raise
            _require(piece.success, piece.message)
            if self.careful:
                self.check_clearance(piece)
            self.t, self.y = piece.t[-1], self.named(piece.y[:, -1])
            self.pieces += 1
            self.settle(now)
            for part, roots in zip(self.watched, piece.t_events or (), strict=True):
                if len(roots):
                    self.cross(part, now)


def _check_gaps(groups):
    """Refuse moments of different origins that nearly coincide: the solution is not smooth in their order."""
    for first, second in combinations(groups, 2):
        _require(np.all(np.abs(np.subtract.outer(first, second)) > LEAST_GAP), "two moments nearly coincide")


def integrate(problem, careful=False):
    """Return the `Answer` without derivatives. If `careful`, refuse a problem that comes near to any degeneracy."""
    start, end = problem.span
    stops = [[t for t in part.stops(problem.span) if start < t < end + LEAST_GAP] for part in problem.parts]
    moments = [*stops, [*problem.saves, end]]
    if careful:
        _check_gaps(moments)

    solve, saved = _Integration(problem, careful), []
    for stop in sorted({t for times in moments for t in times if t <= end}):
        solve.advance(stop)
        if solve.ended:
            break
        if stop in problem.saves:
            saved.append(solve.vector())

    if careful:
        _require(all(solve.crossings.values()), "a switch or an event is never reached")
        # A dose or a reset that carries the state across a switch makes no moment of its own.
        known = {t for times in moments for t in times}
        crossings = {t for times in solve.crossings.values() for t in times} - known
        _check_gaps([list(known), *([t] for t in crossings)])
    return Answer(
        values=np.concatenate([*saved, solve.vector(), [solve.t]]),
        reached=len(saved),
        counts=tuple(len(times) for part, times in solve.crossings.items() if part.direction is not None),
        restarts=solve.pieces,
    )


def _differences(values_at, size, order, h):
    """Return the central differences of `values_at(offsets)`, with the values' axis last."""
    axes = np.eye(size) * h

    def at(offsets):
        return values_at(tuple(offsets + 0.0))

    if order == 1:
        return np.array([(at(axis) - at(-axis)) / (2 * h) for axis in axes])

    def curvature(offsets):
        return (at(offsets) - 2 * at(0 * offsets) + at(-offsets)) / h**2

    entries = {}
    for i, j in combinations_with_replacement(range(size), 2):
        own = curvature(axes[i]) + curvature(axes[j])
        entries[i, j] = entries[j, i] = own / 2 if i == j else (curvature(axes[i] + axes[j]) - own) / 2
    return np.array([[entries[i, j] for j in range(size)] for i in range(size)])


def answer(problem, inputs=(), order=0):
    """Return the `Answer`, with the derivative of that order in the named parameters; or raise `Unreliable`."""
    centre = integrate(problem, careful=True)

    def nearby(changes):
        moved = integrate(problem.moved(changes))
        _require((moved.reached, moved.counts) == (centre.reached, centre.counts), "an event comes or goes nearby")
        return moved.values

    nudge = 1e-5
    growth = np.abs(nearby({f"{problem.parts[0].label}_start": nudge}) - centre.values).max() / nudge
    _require(growth < MOST_GROWTH, "it is ill-conditioned")
    if order == 0:
        return centre

    @cache
    def values_at(offsets):
        return nearby(dict(zip(inputs, map(float, offsets), strict=True))) if any(offsets) else centre.values

    h, loss = DIFFERENCE_STEPS[order], weights(len(centre.values))
    fine, coarse = (_differences(values_at, len(inputs), order, step) for step in (h, 2 * h))
    best = (4 * fine - coarse) / 3
    doubt = np.abs(fine - coarse) @ np.abs(loss)
    _require(doubt.max() < MOST_DISAGREEMENT[order] * max(1, np.abs(best @ loss).max()), "the differences disagree")
    return replace(centre, derivative=best @ loss, doubt=doubt, typical=np.linalg.norm(best * loss, axis=-1))
