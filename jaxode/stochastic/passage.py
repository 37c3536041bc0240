"""Find the events of a stochastic equation, without the bias of looking only at the ends of steps.

Within a step the path is a Brownian bridge, and near a condition's surface only its distance from that matters. So the
bridge's furthest excursion towards the surface is drawn, and the event happens if the condition has changed its sign
there (after Gobet, Stoch. Proc. Appl. 87, 2000). If the ends of the step are at distances a and b, and it happens at a
share x of the step, then x / (1 - x) has the inverse Gaussian distribution with the mean a / b and the shape a^2 / h.
Distances are in units of the noise. They are measured to the surface itself, so that it makes no difference whether a
level is written y - 1 or y^3 - 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import finite
from jaxode.core.flow import loop, masked, select, when
from jaxode.driver.problem import Inputs, Point
from jaxode.status import RUNNING, Status, first_ending
from jaxode.stochastic.brownian import FIRST_FREE_BRANCH
from jaxode.stochastic.dynamics import Path, Piece, moment_at
from jaxode.stochastic.generator import Stream, uniform
from jaxode.stochastic.records import Records

_NEWTON_STEPS = 4  # That move a state on to a curved surface. If they fail, it is taken where bisection found that.
_ROUNDINGS = 8  # Of the state, by which it may miss the surface.
_FOR_THE_BRIDGE = FIRST_FREE_BRANCH  # Branches of the stream.
_FOR_THE_FIRST_EVENT = FIRST_FREE_BRANCH + 1


class PassageState(NamedTuple):
    """The state of the events.

    Attributes:
        leaving: For each whose reset has just left the state on its surface, the sign that its condition is heading
            for. For the others, 0.
    """

    records: Records
    leaving: Array


class PassageOutcome(NamedTuple):
    """What events have made of a piece.

    Attributes:
        is_cut: Whether one has ended it early, by a reset or by being terminal.
        share: How much of it was taken then.
        before: The state at its end.
        after: The same, after any resets.
    """

    is_cut: Array
    share: Array
    before: Array
    after: Array
    status: Array


class _Point(NamedTuple):
    """A share of the piece's length, and a state."""

    share: Array
    y: Array

    def towards(self, other: "_Point", fraction: Array | float) -> "_Point":
        return _Point(*(own + fraction * (far - own) for own, far in zip(self, other, strict=True)))


class _Approach(NamedTuple):
    """How a piece comes to one condition's surface.

    Attributes:
        start: The condition at the start.
        end: That at the end.
        is_noisy: Whether the noise moves it.
        advance: How much nearer to the surface the end is than the start.
        excursion: How much nearer still the bridge comes.
        nearer_end: The end of the piece that is nearer.
        nearest: That end, moved by the excursion.
        is_armed: Whether it starts on a side from which it can fire.
        choice: A random word, which helps to draw the time.
    """

    start: Array
    end: Array
    is_noisy: Array
    advance: Array
    excursion: Array
    nearer_end: _Point
    nearest: _Point
    is_armed: Array
    crosses: Array
    choice: Array


@dataclass(frozen=True, eq=False)
class Passages:
    """The events of one member."""

    path: Path
    p: Inputs

    def begin(self) -> PassageState:
        """Make room for the records."""
        rules = self.path.problem.events
        row = jnp.append(self.p.t0, self.p.y0)
        return PassageState(Records.empty(rules, row), jnp.zeros(len(rules), row.dtype))

    def check(
        self, watch: PassageState, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> tuple[PassageState, PassageOutcome]:
        """Look for events in a piece from y0 to y1, and fire them. The `count` picks its random numbers."""
        approaches = [self._approach(k, watch.leaving[k], piece, y0, y1, stream, count) for k in self._indices]
        # As a ball does whose bounces have become shorter than the step.
        has_returned = jnp.any(watch.leaving * jnp.stack([approach.end for approach in approaches]) < 0)
        status = first_ending(jnp.int32(RUNNING), (has_returned, Status.EVENTS_PILED_UP))
        outcome = PassageOutcome(
            is_cut=jnp.bool(False), share=jnp.ones_like(piece.h), before=y1, after=y1, status=status
        )
        watch = watch._replace(leaving=jnp.where(piece.h > 0, 0, watch.leaving))
        crosses = jnp.any(jnp.stack([approach.crosses for approach in approaches])) & jnp.isfinite(jnp.sum(y1))
        fire = partial(self._fire, approaches, piece, y0, y1, stream, count)
        return when(crosses, fire, (watch, outcome), rare=True)

    @property
    def _indices(self) -> range:
        return range(len(self.path.problem.events))

    def _condition(self, k: int, t: Array, y: Array) -> Array:
        return self.path.problem.events[k].instant.clock(Point(t=t, y=self.path.visible(y), side=t), self.p, None)

    def _own_stream(self, k: int, stream: Stream) -> Stream:
        """Events with the same condition share their random numbers, so that they fire together."""
        functions = dict(self.path.model.functions)
        twin = next(j for j in self._indices if functions[f"condition {j}"] == functions[f"condition {k}"])
        return stream.branch(0, _FOR_THE_FIRST_EVENT + twin)

    def _at(self, k: int, piece: Piece, point: _Point) -> Array:
        return self._condition(k, piece.t + point.share * piece.h, point.y)

    def _normal(self, k: int, piece: Piece, y0: Array, point: _Point) -> tuple[_Point, Array, Array]:
        """Return a condition's gradient; the size s of its noise; and the change of state for a distance of 1.

        With the gradient n in the state, s is the length of G' n, and that change is G G' n / s.
        """
        gradient = jax.tree.map(finite, jax.grad(partial(self._at, k, piece))(point))
        noise = partial(self.path.equation(piece, self.p).noise, piece.t, y0)
        exposure = jax.vjp(noise, piece.increment.W)[1](gradient.y)[0]
        size = jnp.sqrt(jnp.sum(exposure**2))
        return gradient, size, noise(finite(exposure / size))

    def _approach(
        self, k: int, leaving: Array, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> _Approach:
        first = _Point(jnp.zeros_like(piece.h), y0)
        last = _Point(jnp.ones_like(piece.h), y1)
        start = self._at(k, piece, first)
        end = self._at(k, piece, last)
        gradient, size, direction = self._normal(k, piece, y0, first.towards(last, 0.5))
        side = jnp.sign(start)
        is_noisy = size > 0
        advance = finite(-side * _change(gradient, first, last) / size)
        chance, choice = self._own_stream(k, stream).words(count, 0)
        spread = -2 * piece.h * jnp.log(uniform(chance, y0.dtype))
        excursion = (jnp.sqrt(advance**2 + spread) - jnp.abs(advance)) / 2
        nearer_end = select(advance > 0, last, first)
        nearest = nearer_end._replace(y=nearer_end.y - side * excursion * direction)
        # Noise that reaches a surface crosses it both ways at once.
        is_armed = (
            (jnp.abs(start) > 0) & (is_noisy | (side * self.path.problem.events[k].direction <= 0)) & (leaving == 0)
        )
        crosses = is_armed & ((side * end <= 0) | (side * self._at(k, piece, nearest) <= 0))
        return _Approach(start, end, is_noisy, advance, excursion, nearer_end, nearest, is_armed, crosses, choice)

    def _bisect(self, k: int, piece: Piece, side: Array, near: _Point, far: _Point) -> Array:
        """Return how far towards a point beyond the surface one must go to reach that, from a point on some side."""

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bracket[0] - bracket[1] / 2
            is_beyond = side * self._at(k, piece, near.towards(far, middle)) <= 0
            return jnp.where(is_beyond, middle, bracket[0]), bracket[1] / 2

        whole = jnp.ones_like(side)
        return loop(lambda bracket: bracket[1] > jnp.finfo(side.dtype).eps, halve, (whole, whole))[0]

    def _locate(
        self, k: int, approach: _Approach, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> _Point:
        """Draw the share of the piece at which an event happens, and the state then."""
        first = _Point(jnp.zeros_like(piece.h), y0)
        last = _Point(jnp.ones_like(piece.h), y1)
        side = jnp.sign(approach.start)
        ends_beyond = side * approach.end <= 0
        near, far = select(ends_beyond, (first, last), (approach.nearer_end, approach.nearest))
        fraction = self._bisect(k, piece, side, near, far)
        found = near.towards(far, fraction)
        gradient, size, direction = self._normal(k, piece, y0, found)

        across = finite(jnp.abs(_change(gradient, first, last)) / size)
        gap = fraction * approach.excursion
        a = jnp.where(ends_beyond, fraction * across, gap + jnp.maximum(approach.advance, 0))
        b = jnp.where(ends_beyond, (1 - fraction) * across, gap + jnp.maximum(-approach.advance, 0))
        normal = self._own_stream(k, stream).normals(count, 2, y0.dtype)[0][1]  # The first column has been used.
        share = _share_at_passage(a, b, piece.h, normal, uniform(approach.choice, y0.dtype))
        drawn = first.towards(last, jnp.where((size > 0) & jnp.isfinite(share), share, found.share))

        # The state is a sample of the bridge, given that it is on the surface: first on its tangent plane there.
        normals = stream.branch(0, _FOR_THE_BRIDGE).normals(count, len(piece.increment.W), y0.dtype)[0]
        wander = jnp.sqrt(drawn.share * (1 - drawn.share) * piece.h) * normals
        drawn = drawn._replace(y=drawn.y + self.path.equation(piece, self.p).noise(piece.t, y0, wander))
        drawn = drawn._replace(y=drawn.y - finite(_change(gradient, found, drawn) / size) * direction)
        root_h = jnp.sqrt(piece.h)
        along = _Point(jnp.zeros_like(piece.h), direction)
        for _ in range(_NEWTON_STEPS):
            value, slope = jax.jvp(partial(self._at, k, piece), (drawn,), (along,))
            drawn = drawn._replace(y=drawn.y - jnp.clip(finite(value / slope), -root_h, root_h) * direction)
        allowed = 2 * jnp.abs(self._at(k, piece, found)) + jnp.finfo(y0.dtype).eps ** 0.5 * size * root_h
        allowed += _ROUNDINGS * jnp.finfo(y0.dtype).eps * jnp.sum(jnp.abs(gradient.y * found.y))
        return select(jnp.abs(self._at(k, piece, drawn)) <= allowed, drawn, found)

    def _fire(
        self,
        approaches: list[_Approach],
        piece: Piece,
        y0: Array,
        y1: Array,
        stream: Stream,
        count: Array,
        state: tuple[PassageState, PassageOutcome],
    ) -> tuple[PassageState, PassageOutcome]:
        """Cut the piece at the first event that changes the path, and fire all that happen up to then, in order."""
        watch, outcome = state
        located = [self._locate(k, approaches[k], piece, y0, y1, stream, count) for k in self._indices]
        for k, (share, y) in enumerate(located):
            if self._cuts(k):
                is_first = approaches[k].crosses & (~outcome.is_cut | (share < outcome.share))
                cut = outcome._replace(is_cut=jnp.bool(True), share=share, before=y, after=y)
                outcome = select(is_first, cut, outcome)
        t_cut = piece.t + outcome.share * piece.h
        fired = []
        for k, (approach, (share, y)) in enumerate(zip(approaches, located, strict=True)):
            is_early = approach.crosses & (share <= outcome.share)
            has_passed = approach.is_armed & (approach.start * self._condition(k, t_cut, outcome.before) <= 0)
            fired.append(is_early | outcome.is_cut & has_passed)
            t, y = select(is_early, (piece.t + share * piece.h, y), (t_cut, outcome.before))
            watch = watch._replace(records=watch.records.noting(k, fired[k], jnp.append(t, self.path.visible(y))))
            if self._cuts(k):
                outcome = masked(fired[k], partial(self._apply, k, t_cut), outcome)
        for k in filter(self._cuts, self._indices):
            watch, outcome = masked(fired[k], partial(self._after_reset, k, approaches[k], piece), (watch, outcome))
        return watch, outcome

    def _cuts(self, k: int) -> bool:
        return self.path.model.events[k].terminal or self.path.model.has(f"reset {k}")

    def _apply(self, k: int, t: Array, outcome: PassageOutcome) -> PassageOutcome:
        after = self.path.problem.events[k].instant.jumped(moment_at(t, self.path.visible(outcome.after)), self.p)
        is_terminal = self.path.model.events[k].terminal & jnp.isfinite(jnp.sum(after))
        return outcome._replace(after=after, status=first_ending(outcome.status, (is_terminal, Status.EVENT)))

    def _after_reset(
        self, k: int, approach: _Approach, piece: Piece, state: tuple[PassageState, PassageOutcome]
    ) -> tuple[PassageState, PassageOutcome]:
        """Look whether a reset has left the state on its surface. Noise would cross that again at once, without end."""
        watch, outcome = state
        t = piece.t + outcome.share * piece.h
        y = outcome.after
        drift = self.path.equation(piece, self.p).drift(t, y)
        value, slope = jax.jvp(partial(self._condition, k), (t, y), (jnp.ones_like(t), drift))
        rounding = jnp.finfo(y.dtype).eps ** 0.5 * (jnp.abs(approach.start) + jnp.abs(approach.end))
        rests = jnp.abs(value) <= 2 * jnp.abs(self._condition(k, t, outcome.before)) + rounding
        status = first_ending(outcome.status, (rests & approach.is_noisy, Status.EVENTS_PILED_UP))
        leaving = watch.leaving.at[k].set(jnp.where(rests, jnp.sign(slope), 0))
        return watch._replace(leaving=leaving), outcome._replace(status=status)


def _change(gradient: _Point, start: _Point, end: _Point) -> Array:
    """Return the change in a linear function between two points."""
    return gradient.share * (end.share - start.share) + jnp.sum(gradient.y * (end.y - start.y))


def _share_at_passage(a: Array, b: Array, h: Array, normal: Array, choice: Array) -> Array:
    """Draw the share x of a piece at which a bridge first reaches zero, given that it does.

    This is the method of Michael, Schucany and Haas (1976) for x / (1 - x), multiplied out so that it also holds where
    b is zero. The two candidates are a^2 / r and r / b^2.
    """
    spread = h * normal**2 / 2
    r = a * b + spread + jnp.sqrt(spread * (spread + 2 * a * b))
    takes_smaller = choice * (r + a * b) <= r
    return jnp.where(takes_smaller, a**2 / (a**2 + r), r / (r + b**2))
