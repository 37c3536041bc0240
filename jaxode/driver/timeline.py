"""The stretches of time between breakpoints and switches, and the steps within them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.polynomial import centred, evaluate
from jaxode.core.flow import take
from jaxode.core.types import Flag, Parameters, present
from jaxode.driver.crossings import Crossing
from jaxode.driver.defects import find_defects
from jaxode.driver.problem import FlatProblem, Inputs, Moment, Point, Settings, confine
from jaxode.methods.base import Method
from jaxode.switches.forcing import SearchInterval

_COINCIDENT = 16  # Roundings, within which a switch is taken to fall on a breakpoint, and comes before it.


class Window(NamedTuple):
    """A stretch over which f is smooth. Parts that a solve has no use for are None.

    Attributes:
        stop: The index of the breakpoint or dose ahead.
        begin: Where it begins, counted from t0.
        end: Where it ends.
        low: The least true time that f may be given.
        high: The greatest.
        last: Whether it ends the span.
        switches: Whether it ends at a switch that was found in f, rather than at that stop.
        beyond: A true time just after that switch.
    """

    stop: Array | None
    begin: Scalar
    end: Scalar
    low: Scalar
    high: Scalar
    last: Array | None
    switches: Array | None = None
    beyond: Scalar | None = None


class Segment(NamedTuple):
    """An accepted step from t to t + h, of which the part up to `end` is used.

    Attributes:
        coefficients: Its interpolant, if anything needs it.
        at_stop: Whether it ends its window, and another follows.
        crossing: The events that cut it short, if the problem has any.
        tightening: The factor by which its tolerances were divided, if they can be.
        stiff: Whether a formula for stiff problems took it, if that varies and anything needs it.
    """

    t: Scalar
    h: Scalar
    end: Scalar
    order: Array
    coefficients: Array | None
    window: Window
    at_stop: Flag
    crossing: Crossing | None
    tightening: Scalar | None
    stiff: Flag | None

    @property
    def start(self) -> Vector:
        """The state at t."""
        return present(self.coefficients)[0]

    def fraction(self, t: Scalar) -> Scalar:
        """Return how far into the step a time is."""
        return (t - self.t) / jnp.where(self.h == 0, 1, self.h)

    def state(self, t: Scalar) -> Vector:
        """Interpolate."""
        return evaluate(present(self.coefficients), self.fraction(t))


class Timeline(NamedTuple):
    """Converts between true times and the driver's, which count from t0 so that short steps still advance.

    Attributes:
        p: The problem's parameters.
        order: That of the derivative which the solve serves, or 0.
    """

    problem: FlatProblem
    p: Parameters
    settings: Settings
    order: int
    method: Method

    @property
    def has_defects(self) -> bool:
        """Whether the solve serves a derivative, and may take steps far longer than its fastest time scale.

        A probe can do without them, since nobody sees its value.
        """
        return self.order > 0 and self.method.may_be_stiff and not self.problem.has_probe

    @property
    def inputs(self) -> Inputs:
        """The user's inputs."""
        return self.problem.inputs(self.p)

    @property
    def direction(self) -> Scalar:
        """1 or -1."""
        return jnp.where(self.settings.span < 0, -1, jnp.ones_like(self.settings.span))

    def _later(self, a: Scalar, b: Scalar) -> Scalar:
        return jnp.where(self.settings.span < 0, jnp.minimum(a, b), jnp.maximum(a, b))

    def _earlier(self, a: Scalar, b: Scalar) -> Scalar:
        return jnp.where(self.settings.span < 0, jnp.maximum(a, b), jnp.minimum(a, b))

    def first_window(self) -> Window:
        """Return the window at the start."""
        return self._window(self.settings.first_stop, jnp.zeros_like(self.settings.span), self.inputs.t0)

    def next_window(self, window: Window, ignored: Array | None) -> Window:
        """Return the window after a switch or a stop. The `ignored` operations of the forcing do not end it."""
        if window.switches is None:
            assert window.stop is not None
            return self._window(window.stop + 1, window.end, self.inputs.t0)
        assert window.beyond is not None
        stop = None if window.stop is None else window.stop + ~window.switches
        first = jnp.where(window.switches, window.beyond, self._near_side(window))
        return self._window(stop, window.end, first, ignored)

    def _window(self, stop: Array | None, begin: Scalar, first: Scalar, ignored: Array | None = None) -> Window:
        """Return the window that leads up to a stop, or to a switch before it. f is given no time before `first`."""
        end = self.settings.span
        last = self.inputs.t1
        horizon = self.inputs.t1
        is_last = None
        if stop is not None:
            ahead = take(present(self.settings.stops), stop)
            first = self._later(first, self._beside(stop - 1, 1))
            last = self._earlier(last, self._beside(stop, -1))
            is_last = (ahead - end) * self.direction >= 0
            end = self._earlier(ahead, end)
            horizon = self._earlier(horizon, self._beside(stop, _COINCIDENT))
        forcing = self.problem.found.forcing
        if forcing is None or not forcing.switching:
            return Window(
                stop=stop,
                begin=begin,
                end=end,
                low=jnp.minimum(first, last),
                high=jnp.maximum(first, last),
                last=is_last,
            )
        search = SearchInterval(
            start=first, horizon=horizon, span=self.settings.span, marks=self.settings.marks, ignored=ignored
        )
        switch = forcing.next_switch(self.operands, lax.stop_gradient(search), self.order)
        switches = switch.exists & ((self.inputs.t1 - switch.after) * self.direction > 0)
        end = jnp.where(switches, self._later(begin, self._earlier(switch.at - self.inputs.t0, end)), end)
        last = self._later(first, jnp.where(switch.exists, self._earlier(last, switch.before), last))
        is_last = ~switches if is_last is None else is_last & ~switches
        return Window(
            stop=stop,
            begin=begin,
            end=end,
            low=jnp.minimum(first, last),
            high=jnp.maximum(first, last),
            last=is_last,
            switches=switches,
            beyond=switch.after,
        )

    def operands(self, t: Scalar) -> Sequence[Array]:
        """Return the inputs of the user's f, for the part of it that does not depend on the state."""
        return self.problem.operands(t, self.inputs.y0, self.p)

    def _beside(self, stop: Array, roundings: int) -> Scalar:
        """Return a time that is just after a stop, or just before it."""
        t = take(present(self.inputs.stops), stop)
        info = jnp.finfo(self.settings.span.dtype)
        return t + roundings * self.direction * (jnp.abs(t) * info.eps + info.tiny)

    def _near_side(self, window: Window) -> Scalar:
        return jnp.where(self.settings.span < 0, window.low, window.high)

    def true_time(self, t: Scalar, window: Window) -> Scalar:
        """Return the time to give f."""
        return confine(self.inputs.t0 + t, window.low, window.high)

    def moment(self, true_time: Scalar, y: Vector, window: Window, which: Array | None = None) -> Moment:
        """Return a moment at which nothing jumps."""
        point = Point(t=true_time, y=y, side=confine(true_time, window.low, window.high))
        return Moment(near=point, far=point, which=which)

    def at_stop(self, y: Vector, window: Window) -> Moment:
        """Return the moment of passing the breakpoint or dose that ends a window."""
        assert window.stop is not None
        near = self.moment(take(present(self.inputs.stops), window.stop), y, window).near
        beyond = self._earlier(self._later(near.side, self._beside(window.stop, 1)), self.inputs.t1)
        return Moment(near=near, far=near._replace(side=beyond), which=window.stop)

    def at_switch(self, y: Vector, window: Window) -> Moment:
        """Return the moment of passing the switch that ends a window."""
        near = Point(t=self.inputs.t0 + window.end, y=y, side=self._near_side(window))
        far = near._replace(side=window.beyond)
        return Moment(near=near, far=far, which=far)

    def at_crossing(self, segment: Segment) -> Moment:
        """Return the moment of a step's events."""
        assert segment.crossing is not None
        fractions = segment.crossing.near, segment.crossing.far
        times = [self.inputs.t0 + (segment.t + theta * segment.h) for theta in fractions]
        states = [evaluate(present(segment.coefficients), theta) for theta in fractions]
        near, far = (self.moment(t, y, segment.window).near for t, y in zip(times, states, strict=True))
        return self.moving(
            Moment(near=near, far=far, which=far), segment, segment.t + segment.crossing.near * segment.h
        )

    def moving(self, moment: Moment, segment: Segment, t: Scalar) -> Moment:
        """Complete a moment at time t of a step with what a derivative by its time needs."""
        if not self.has_defects:
            return moment
        interpolant = centred(present(segment.coefficients), segment.fraction(t))
        if self.method.stiff_order is not None:
            interpolant = interpolant[: self.method.stiff_order + 1]
        defects = find_defects(self.problem, self.p, self.settings, moment.near, interpolant, segment.h, self.order)
        return moment._replace(defects=defects)
