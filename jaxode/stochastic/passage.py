"""Find the events of a stochastic equation, without the bias of looking only at the ends of steps.

Within a step a condition is taken to be a Brownian bridge from c0 to c1, whose variance grows at the rate s^2 =
|G' dc/dy|^2. It reaches zero with the probability exp(-2 c0 c1 / (s^2 h)), or certainly if the signs differ (Gobet,
Stoch. Proc. Appl. 87, 2000). If it does so at a share x of the step, x / (1 - x) has the inverse Gaussian distribution
with the mean |c0 / c1| and the shape c0^2 / (s^2 h).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import finite
from jaxode.core.flow import masked, select, when
from jaxode.driver.problem import Inputs, Point
from jaxode.status import RUNNING, Status, first_ending
from jaxode.stochastic.brownian import FIRST_FREE_BRANCH
from jaxode.stochastic.dynamics import Path, Piece, moment_at
from jaxode.stochastic.generator import Stream, uniform
from jaxode.stochastic.records import Records

_NEWTON_STEPS = 3  # That move a state on to the surface where a condition is zero.
_FOR_THE_BRIDGE = FIRST_FREE_BRANCH  # Branches of the stream.
_FOR_THE_FIRST_EVENT = FIRST_FREE_BRANCH + 1


class Watch(NamedTuple):
    """The state of the events.

    Attributes:
        leaving: For each whose reset has just left the state on its surface, the sign that its condition is heading
            for. For the others, 0.
    """

    records: Records
    leaving: Array


class Outcome(NamedTuple):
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


class _Approach(NamedTuple):
    """How one condition changes over a piece.

    Attributes:
        start: Its value at the start, c0.
        end: That at the end, c1.
        exposure: G' dc/dy, its sensitivity to each source of noise.
        variance: s^2 h.
        is_armed: Whether it starts on a side from which it can fire.
        choice: A random word, which helps to draw the time.
    """

    start: Array
    end: Array
    exposure: Array
    variance: Array
    is_armed: Array
    crosses: Array
    choice: Array


@dataclass(frozen=True, eq=False)
class Passages:
    """The events of one member."""

    path: Path
    p: Inputs

    def begin(self) -> Watch:
        """Make room for the records."""
        rules, row = self.path.problem.events, jnp.append(self.p.t0, self.p.y0)
        return Watch(Records.empty(rules, row), jnp.zeros(len(rules), row.dtype))

    def check(
        self, watch: Watch, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> tuple[Watch, Outcome]:
        """Look for events in a piece from y0 to y1, and fire them. The `count` picks its random numbers."""
        approaches = [self._approach(k, watch.leaving[k], piece, y0, y1, stream, count) for k in self._indices]
        # As a ball does whose bounces have become shorter than the step.
        has_returned = jnp.any(watch.leaving * jnp.stack([approach.end for approach in approaches]) < 0)
        status = first_ending(jnp.int32(RUNNING), (has_returned, Status.EVENTS_PILED_UP))
        outcome = Outcome(is_cut=jnp.bool(False), share=jnp.ones_like(piece.h), before=y1, after=y1, status=status)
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

    def _approach(
        self, k: int, leaving: Array, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> _Approach:
        start, gradient = jax.value_and_grad(partial(self._condition, k, piece.t))(y0)
        end = self._condition(k, piece.t + piece.h, y1)
        noise = partial(self.path.equation(piece, self.p).noise, piece.t, y0)
        exposure = finite(jax.vjp(noise, piece.increment.W)[1](gradient)[0])
        variance = piece.h * jnp.sum(exposure**2)
        direction = self.path.problem.events[k].direction
        is_armed = (start * direction < 0 if direction else jnp.abs(start) > 0) & (leaving == 0)
        chance, choice = self._own_stream(k, stream).words(count, 0)
        crosses = 2 * start * end <= -variance * jnp.log(uniform(chance, y0.dtype))
        return _Approach(start, end, exposure, variance, is_armed, is_armed & crosses, choice)

    def _locate(
        self, k: int, approach: _Approach, piece: Piece, y0: Array, y1: Array, stream: Stream, count: Array
    ) -> tuple[Array, Array]:
        """Draw the share of the piece at which an event happens, and the state then."""
        normal = self._own_stream(k, stream).normals(count, 2, y0.dtype)[0][1]  # The first column has been used.
        share = _share_at_passage(approach, normal, uniform(approach.choice, y0.dtype))
        is_noisy = approach.variance > 0
        for _ in range(_NEWTON_STEPS):  # Noise does not move this condition, so its time can be found exactly.
            value, slope = jax.jvp(
                lambda x: self._condition(k, piece.t + x * piece.h, y0 + x * (y1 - y0)),
                (share,),
                (jnp.ones_like(share),),
            )
            share = jnp.where(is_noisy, share, jnp.clip(share - finite(value / slope), 0, 1))
        # The state is a sample of the bridge, given that the condition is zero. That moves it along G G' dc/dy.
        noise = partial(self.path.equation(piece, self.p).noise, piece.t, y0)
        normals = stream.branch(0, _FOR_THE_BRIDGE).normals(count, len(approach.exposure), y0.dtype)[0]
        y = y0 + share * (y1 - y0) + noise(jnp.sqrt(share * (1 - share) * piece.h) * normals)
        direction = noise(approach.exposure)
        for _ in range(_NEWTON_STEPS):
            value, slope = jax.jvp(partial(self._condition, k, piece.t + share * piece.h), (y,), (direction,))
            y -= finite(value / slope) * direction
        return share, y

    def _fire(
        self,
        approaches: list[_Approach],
        piece: Piece,
        y0: Array,
        y1: Array,
        stream: Stream,
        count: Array,
        state: tuple[Watch, Outcome],
    ) -> tuple[Watch, Outcome]:
        """Cut the piece at the first event that changes the path, and fire all that happen up to then, in order."""
        watch, outcome = state
        located = [self._locate(k, approaches[k], piece, y0, y1, stream, count) for k in self._indices]
        for k, (share, y) in enumerate(located):
            if self._cuts(k):
                is_first = approaches[k].crosses & (~outcome.is_cut | (share < outcome.share))
                cut = outcome._replace(is_cut=jnp.bool(True), share=share, before=y, after=y)
                outcome = select(is_first, cut, outcome)
        t_cut, fired = piece.t + outcome.share * piece.h, []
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

    def _apply(self, k: int, t: Array, outcome: Outcome) -> Outcome:
        after = self.path.problem.events[k].instant.jumped(moment_at(t, self.path.visible(outcome.after)), self.p)
        is_terminal = self.path.model.events[k].terminal & jnp.isfinite(jnp.sum(after))
        return outcome._replace(after=after, status=first_ending(outcome.status, (is_terminal, Status.EVENT)))

    def _after_reset(
        self, k: int, approach: _Approach, piece: Piece, state: tuple[Watch, Outcome]
    ) -> tuple[Watch, Outcome]:
        """Look whether a reset has left the state on its surface. Noise would cross that again at once, without end."""
        watch, outcome = state
        t, y = piece.t + outcome.share * piece.h, outcome.after
        drift = self.path.equation(piece, self.p).drift(t, y)
        value, slope = jax.jvp(partial(self._condition, k), (t, y), (jnp.ones_like(t), drift))
        rounding = jnp.finfo(y.dtype).eps ** 0.5 * (jnp.abs(approach.start) + jnp.abs(approach.end))
        rests = jnp.abs(value) <= 2 * jnp.abs(self._condition(k, t, outcome.before)) + rounding
        status = first_ending(outcome.status, (rests & (approach.variance > 0), Status.EVENTS_PILED_UP))
        leaving = watch.leaving.at[k].set(jnp.where(rests, jnp.sign(slope), 0))
        return watch._replace(leaving=leaving), outcome._replace(status=status)


def _share_at_passage(approach: _Approach, normal: Array, choice: Array) -> Array:
    """Draw the share x of a piece at which a bridge first reaches zero, given that it does.

    This is the method of Michael, Schucany and Haas (1976) for x / (1 - x), multiplied out so that it also holds where
    c1 or the variance is zero. The two candidates are a^2 / r and r / b^2, with a = |c0| and b = |c1|.
    """
    a, b = jnp.abs(approach.start), jnp.abs(approach.end)
    spread = approach.variance * normal**2 / 2
    r = a * b + spread + jnp.sqrt(spread * (spread + 2 * a * b))
    takes_smaller = choice * (r + a * b) <= r
    return jnp.where(takes_smaller, a**2 / (a**2 + r), r / (r + b**2))
