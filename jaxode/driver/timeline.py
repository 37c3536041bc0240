"""The stretches of time between breakpoints, and the steps within them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.polynomial import evaluate
from jaxode.driver.problem import Inputs, Moment, Point, Settings, confine
from jaxode.flow import take


class Window(NamedTuple):
    """A stretch over which f is smooth.

    Attributes:
        stop: The index of the stop ahead, or None if there are no stops.
        begin: Where it begins, counted from t0.
        end: Where it ends.
        low: The least true time that f may be given.
        high: The greatest.
        last: Whether it ends the span.
    """

    stop: Any
    begin: Scalar
    end: Scalar
    low: Scalar
    high: Scalar
    last: Any


class Segment(NamedTuple):
    """An accepted step from t to t + h, of which the part up to `end` is used.

    Attributes:
        coefficients: Its interpolant.
        at_stop: Whether it ends on a breakpoint or a dose.
        crossing: The `Crossing` of the events that cut it short, or None if the problem has none.
    """

    t: Scalar
    h: Scalar
    end: Scalar
    order: Array
    coefficients: Any
    window: Any
    at_stop: Any
    crossing: Any

    def state(self, t: Scalar) -> Vector:
        """Interpolate."""
        return evaluate(self.coefficients, (t - self.t) / jnp.where(self.h == 0, 1, self.h))


class Timeline(NamedTuple):
    """Converts between true times and the driver's, which count from t0 so that short steps still advance."""

    inputs: Inputs
    settings: Settings

    @property
    def direction(self) -> Scalar:
        """1 or -1."""
        return jnp.where(self.settings.span < 0, -1, jnp.ones_like(self.settings.span))

    def window(self, stop: Any) -> Window:
        """Return the window that leads up to a stop."""
        first, last, span = self.inputs.t0, self.inputs.t1, self.settings.span
        if stop is None:
            return Window(None, jnp.zeros_like(span), span, jnp.minimum(first, last), jnp.maximum(first, last), None)
        sign = self.direction
        behind, ahead = (sign * take(self.settings.stops, index) for index in (stop - 1, stop))
        first = sign * jnp.maximum(sign * first, sign * self.beside(stop - 1, 1))
        last = sign * jnp.minimum(sign * last, sign * self.beside(stop, -1))
        begin, end = sign * jnp.maximum(behind, 0), sign * jnp.minimum(ahead, sign * span)
        return Window(stop, begin, end, jnp.minimum(first, last), jnp.maximum(first, last), ahead >= sign * span)

    def beside(self, stop: Array, side: int) -> Scalar:
        """Return a time that is just after a stop, or just before it."""
        t, info = take(self.inputs.stops, stop), jnp.finfo(self.settings.span.dtype)
        return t + side * self.direction * (jnp.abs(t) * info.eps + info.tiny)

    def true_time(self, t: Scalar, window: Window) -> Scalar:
        """Return the time to give f."""
        return confine(self.inputs.t0 + t, window.low, window.high)

    def moment(self, true_time: Scalar, y: Vector, window: Window, which: Any = None) -> Moment:
        """Return a moment at which nothing jumps."""
        point = Point(true_time, y, confine(true_time, window.low, window.high))
        return Moment(point, point, which)

    def at_stop(self, y: Vector, window: Window) -> Moment:
        """Return the moment of passing the stop that ends a window."""
        near = self.moment(take(self.inputs.stops, window.stop), y, window).near
        return Moment(near, self.moment(near.t, y, self.window(window.stop + 1)).near, window.stop)

    def at_crossing(self, segment: Segment) -> Moment:
        """Return the moment of a step's events."""
        fractions = segment.crossing.near, segment.crossing.far
        times = [self.inputs.t0 + (segment.t + theta * segment.h) for theta in fractions]
        states = [evaluate(segment.coefficients, theta) for theta in fractions]
        return Moment(*(self.moment(t, y, segment.window).near for t, y in zip(times, states, strict=True)))
