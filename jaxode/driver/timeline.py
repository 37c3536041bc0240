"""The stretches of time between breakpoints and switches, and the steps within them.

There are two kinds of time here. The driver counts from t0, so that a step far below the spacing of floats at t0 still
advances. The user's functions are given the true time, t0 + t.
"""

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
        low: The least true time that f may be given. Rounding must not take f across a jump at either end.
        high: The greatest true time that f may be given.
        last: Whether it ends the span; or None if the solve has only one window.
        switches: Whether it ends at a switch that was found in f, rather than at the stop.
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
        t: Its start, counted from t0.
        h: Its signed length.
        end: t + h, unless an event has cut it short.
        order: The order of the formula that took it.
        coefficients: Those of its interpolant, in powers of the fraction of the step, if anything needs them.
        window: The window that it lies in.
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
        """Return how far into the step a time is, from 0 at its start to 1 at t + h."""
        return (t - self.t) / jnp.where(self.h == 0, 1, self.h)

    def state(self, t: Scalar) -> Vector:
        """Interpolate the state at a time that is counted from t0."""
        return evaluate(present(self.coefficients), self.fraction(t))


class Timeline(NamedTuple):
    """Divides one member's span into windows, and converts between true times and the driver's.

    Attributes:
        problem: The problem.
        p: The problem's parameters.
        settings: The span, the stops and the tolerances.
        order: The order of the derivative that the solve serves, or 0 for a plain solve.
        method: The method that takes the steps.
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
        """1 if time runs forwards, and -1 if backwards."""
        return jnp.where(self.settings.span < 0, -1, jnp.ones_like(self.settings.span))

    def _later(self, a: Scalar, b: Scalar) -> Scalar:
        """Return whichever of two times the solve reaches later."""
        return jnp.where(self.settings.span < 0, jnp.minimum(a, b), jnp.maximum(a, b))

    def _earlier(self, a: Scalar, b: Scalar) -> Scalar:
        """Return whichever of two times the solve reaches earlier."""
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
        """Return the window that leads up to a stop, or to a switch before it.

        Args:
            stop: The index of the next stop; or None if the solve has no stops.
            begin: Where the window begins, counted from t0.
            first: The first true time that f may be given.
            ignored: Which of the forcing's repeating operations do not end a window.
        """
        end = self.settings.span
        last = self.inputs.t1  # The last true time that f may be given.
        horizon = self.inputs.t1  # How far to look for a switch.
        is_last = None
        if stop is not None:
            time_of_stop = take(present(self.settings.stops), stop)
            first = self._later(first, self._beside(stop - 1, 1))
            last = self._earlier(last, self._beside(stop, -1))
            is_last = (time_of_stop - end) * self.direction >= 0
            end = self._earlier(time_of_stop, end)
            horizon = self._earlier(horizon, self._beside(stop, _COINCIDENT))

        ends_at_switch = beyond = None
        forcing = self.problem.found.forcing
        if forcing is not None and forcing.switching:
            search = SearchInterval(
                start=first, horizon=horizon, span=self.settings.span, marks=self.settings.marks, ignored=ignored
            )
            switch = forcing.next_switch(self.operands, lax.stop_gradient(search), self.order)
            ends_at_switch = switch.exists & ((self.inputs.t1 - switch.after) * self.direction > 0)
            end = jnp.where(ends_at_switch, self._later(begin, self._earlier(switch.at - self.inputs.t0, end)), end)
            last = self._later(first, jnp.where(switch.exists, self._earlier(last, switch.before), last))
            is_last = ~ends_at_switch if is_last is None else is_last & ~ends_at_switch
            beyond = switch.after
        return Window(
            stop=stop,
            begin=begin,
            end=end,
            low=jnp.minimum(first, last),
            high=jnp.maximum(first, last),
            last=is_last,
            switches=ends_at_switch,
            beyond=beyond,
        )

    def operands(self, t: Scalar) -> Sequence[Array]:
        """Return the inputs of the user's f, for the part of it that does not depend on the state."""
        return self.problem.operands(t, self.inputs.y0, self.p)

    def _beside(self, stop: Array, roundings: int) -> Scalar:
        """Return the true time that is so many roundings after a stop; or before it, for a negative number."""
        t = take(present(self.inputs.stops), stop)
        info = jnp.finfo(self.settings.span.dtype)
        return t + roundings * self.direction * (jnp.abs(t) * info.eps + info.tiny)

    def _near_side(self, window: Window) -> Scalar:
        """Return the last true time that f may be given in a window: just short of any jump at its end."""
        return jnp.where(self.settings.span < 0, window.low, window.high)

    def true_time(self, t: Scalar, window: Window) -> Scalar:
        """Convert a time that is counted from t0 into the time to give f."""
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
        far = near._replace(side=present(window.beyond))
        return Moment(near=near, far=far, which=far)

    def at_crossing(self, segment: Segment) -> Moment:
        """Return the moment of a step's events."""
        assert segment.crossing is not None
        fractions = segment.crossing.near, segment.crossing.far
        times = [self.inputs.t0 + (segment.t + theta * segment.h) for theta in fractions]
        states = [evaluate(present(segment.coefficients), theta) for theta in fractions]
        near, far = (self.moment(t, y, segment.window).near for t, y in zip(times, states, strict=True))
        t = segment.t + segment.crossing.near * segment.h
        return self.moving(Moment(near=near, far=far, which=far), segment, t)

    def moving(self, moment: Moment, segment: Segment, t: Scalar) -> Moment:
        """Add the defects to a moment at time t of a step, for a derivative with respect to that time."""
        if not self.has_defects:
            return moment
        interpolant = centred(present(segment.coefficients), segment.fraction(t))
        if self.method.stiff_order is not None:
            interpolant = interpolant[: self.method.stiff_order + 1]
        defects = find_defects(self.problem, self.p, self.settings, moment.near, interpolant, segment.h, self.order)
        return moment._replace(defects=defects)
