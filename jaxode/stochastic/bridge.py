"""Whether and when the path within one piece reaches the surface of an event's condition.

To look only at the ends of steps would miss the crossings that return, and bias the times. Within a piece of length h
the path is a Brownian bridge, and near a surface only its distance from that surface matters. Let the end be nearer to
the surface than the start by `advance`. With a uniform u, the bridge comes nearer still than its nearer end by

    excursion = (sqrt(advance^2 - 2 h ln u) - |advance|) / 2

and the event happens if the condition has changed its sign there (after Gobet, Stoch. Proc. Appl. 87, 2000). If the
ends of the piece are at distances a and b, and it happens at a share x of the piece, then x / (1 - x) has the inverse
Gaussian distribution with the mean a / b and the shape a^2 / h.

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
from jaxode.core.flow import loop, select
from jaxode.driver.problem import Inputs, Point
from jaxode.stochastic.brownian import FIRST_FREE_BRANCH
from jaxode.stochastic.dynamics import Piece, StochasticProblem
from jaxode.stochastic.generator import Stream, uniform

_NEWTON_STEPS = 4  # That move a state on to a curved surface. If they fail, it is taken where bisection found that.
_ROUNDINGS = 8  # How many roundings of the state it may miss the surface by.
# The branches of the stream: one for the state at a passage, and then one for each event.
_BRANCH_FOR_THE_STATE = FIRST_FREE_BRANCH
_BRANCH_FOR_THE_FIRST_EVENT = FIRST_FREE_BRANCH + 1


class PiecePoint(NamedTuple):
    """A state at a time within a piece. It also holds a gradient or a direction in those two.

    Attributes:
        share: The time since the start of the piece, as a share of the piece's length.
        y: The state.
    """

    share: Array
    y: Array

    def towards(self, other: "PiecePoint", fraction: Array | float) -> "PiecePoint":
        """Return the point at some fraction of the straight line to another."""
        return PiecePoint(
            share=self.share + fraction * (other.share - self.share), y=self.y + fraction * (other.y - self.y)
        )


class SurfaceApproach(NamedTuple):
    """How near a piece comes to one condition's surface.

    Attributes:
        start: The value of the condition at the start of the piece.
        end: Its value at the end.
        is_noisy: Whether the noise moves the condition.
        advance: How much nearer to the surface the end is than the start.
        excursion: How much nearer the bridge comes than its nearer end.
        nearer_end: The end of the piece that is nearer to the surface.
        nearest: That end, moved towards the surface by the excursion.
        is_armed: Whether the piece starts on a side from which the event can fire.
        crosses: Whether the event does fire within the piece, were nothing to cut the piece short.
        choice: A random word, which helps to draw the time of the crossing.
    """

    start: Array
    end: Array
    is_noisy: Array
    advance: Array
    excursion: Array
    nearer_end: PiecePoint
    nearest: PiecePoint
    is_armed: Array
    crosses: Array
    choice: Array


class _SurfaceNormal(NamedTuple):
    """How the noise G dW moves a condition, whose gradient in the state is n.

    Attributes:
        gradient: The condition's gradient, in the share and in the state.
        noise_size: s = |G^T n|. A change in the condition, divided by s, is a distance in units of the noise.
        direction: G G^T n / s, the change of state with which the noise covers a distance of 1.
    """

    gradient: PiecePoint
    noise_size: Array
    direction: Array

    def change(self, start: PiecePoint, end: PiecePoint) -> Array:
        """Return the change in the linearised condition between two points."""
        return self.gradient.share * (end.share - start.share) + jnp.sum(self.gradient.y * (end.y - start.y))


@dataclass(frozen=True, eq=False)
class Bridge:
    """The path within one piece, of which only the ends are known. Its methods take the index k of an event.

    Attributes:
        path: The equation and its events.
        p: Their inputs.
        piece: The times and the noise of the piece.
        y0: The state at its start.
        y1: The state at its end.
        stream: The random numbers in use.
        count: The row of those numbers that belongs to this piece.
    """

    path: StochasticProblem
    p: Inputs
    piece: Piece
    y0: Array
    y1: Array
    stream: Stream
    count: Array

    def condition(self, k: int, t: Array, y: Array) -> Array:
        """Evaluate an event's condition at a true time."""
        point = Point(t=t, y=self.path.visible(y), side=t)
        return self.path.problem.events[k].instant.clock(point, self.p, None)

    def time_at(self, share: Array) -> Array:
        """Return the true time at a share of the piece."""
        return self.piece.t + share * self.piece.h

    def approach(self, k: int, leaving: Array) -> SurfaceApproach:
        """Draw how near the bridge comes to an event's surface.

        `leaving` is not zero if a reset has just left the state on that surface. The event then cannot fire.
        """
        first, last = self._ends()
        start = self._condition_at(k, first)
        end = self._condition_at(k, last)
        normal = self._normal(k, first.towards(last, 0.5))
        side = jnp.sign(start)
        is_noisy = normal.noise_size > 0
        advance = finite(-side * normal.change(first, last) / normal.noise_size)
        for_excursion, choice = self._event_stream(k).words(self.count, 0)
        spread = -2 * self.piece.h * jnp.log(uniform(for_excursion, self.y0.dtype))
        excursion = (jnp.sqrt(advance**2 + spread) - jnp.abs(advance)) / 2
        nearer_end = select(advance > 0, last, first)
        nearest = nearer_end._replace(y=nearer_end.y - side * excursion * normal.direction)

        is_off_surface = jnp.abs(start) > 0
        # Noise that reaches a surface crosses it both ways at once.
        suits_direction = is_noisy | (side * self.path.problem.events[k].direction <= 0)
        is_armed = is_off_surface & suits_direction & (leaving == 0)
        ends_beyond = side * end <= 0
        strays_beyond = side * self._condition_at(k, nearest) <= 0
        return SurfaceApproach(
            start=start,
            end=end,
            is_noisy=is_noisy,
            advance=advance,
            excursion=excursion,
            nearer_end=nearer_end,
            nearest=nearest,
            is_armed=is_armed,
            crosses=is_armed & (ends_beyond | strays_beyond),
            choice=choice,
        )

    def locate(self, k: int, approach: SurfaceApproach) -> PiecePoint:
        """Draw the share of the piece at which an event happens, and the state then, given that it does happen."""
        first, last = self._ends()
        side = jnp.sign(approach.start)
        ends_beyond = side * approach.end <= 0
        # The surface lies on the chord of the piece, or else on the excursion.
        near, far = select(ends_beyond, (first, last), (approach.nearer_end, approach.nearest))
        fraction = self._bisect(k, side, near, far)
        found = near.towards(far, fraction)
        normal = self._normal(k, found)

        # The distances a and b from the start and the end of the piece to the surface.
        chord = finite(jnp.abs(normal.change(first, last)) / normal.noise_size)
        gap = fraction * approach.excursion  # From the nearer end.
        a = jnp.where(ends_beyond, fraction * chord, gap + jnp.maximum(approach.advance, 0))
        b = jnp.where(ends_beyond, (1 - fraction) * chord, gap + jnp.maximum(-approach.advance, 0))
        normals, _ = self._event_stream(k).normals(self.count, 2, self.y0.dtype)
        z = normals[1]  # `approach` has used column 0.
        share = _share_at_passage(a, b, self.piece.h, z, uniform(approach.choice, self.y0.dtype))
        is_drawn = (normal.noise_size > 0) & jnp.isfinite(share)
        on_chord = first.towards(last, jnp.where(is_drawn, share, found.share))
        return self._sample_on_surface(k, on_chord, found, normal)

    def _sample_on_surface(self, k: int, on_chord: PiecePoint, found: PiecePoint, normal: _SurfaceNormal) -> PiecePoint:
        """Draw the state of the bridge at the share x of a passage, given that the state is on the surface.

        A free sample is the chord plus G times N(0, x (1 - x) h). That is moved along `normal.direction`: first on to
        the surface's tangent plane, and then by Newton's method on to the surface itself.

        Args:
            k: The index of the event.
            on_chord: The point of the chord at the share x.
            found: A point of the surface, from bisection. It is the result if Newton's method fails.
            normal: The normal of the surface there.
        """
        piece = self.piece
        dtype = self.y0.dtype
        sources = len(piece.increment.W)
        z, _ = self.stream.branch(0, _BRANCH_FOR_THE_STATE).normals(self.count, sources, dtype)
        deviation = jnp.sqrt(on_chord.share * (1 - on_chord.share) * piece.h) * z
        drawn = on_chord._replace(y=on_chord.y + self._noise(deviation))
        off_plane = finite(normal.change(found, drawn) / normal.noise_size)
        drawn = drawn._replace(y=drawn.y - off_plane * normal.direction)

        root_h = jnp.sqrt(piece.h)  # The typical distance that the noise covers, which limits each correction.
        along = PiecePoint(share=jnp.zeros_like(piece.h), y=normal.direction)
        for _ in range(_NEWTON_STEPS):
            value, slope = jax.jvp(partial(self._condition_at, k), (drawn,), (along,))
            correction = jnp.clip(finite(value / slope), -root_h, root_h)
            drawn = drawn._replace(y=drawn.y - correction * normal.direction)

        # It may miss by twice what bisection did, by half the digits of the piece's noise, and by the state's rounding.
        eps = jnp.finfo(dtype).eps
        allowed = 2 * jnp.abs(self._condition_at(k, found)) + eps**0.5 * normal.noise_size * root_h
        allowed += _ROUNDINGS * eps * jnp.sum(jnp.abs(normal.gradient.y * found.y))
        return select(jnp.abs(self._condition_at(k, drawn)) <= allowed, drawn, found)

    def _ends(self) -> tuple[PiecePoint, PiecePoint]:
        """Return the start and the end of the piece."""
        h = self.piece.h
        return PiecePoint(share=jnp.zeros_like(h), y=self.y0), PiecePoint(share=jnp.ones_like(h), y=self.y1)

    def _condition_at(self, k: int, point: PiecePoint) -> Array:
        return self.condition(k, self.time_at(point.share), point.y)

    def _noise(self, v: Array) -> Array:
        """Return G v, with G taken at the start of the piece."""
        return self.path.equation(self.piece, self.p).noise(self.piece.t, self.y0, v)

    def _event_stream(self, k: int) -> Stream:
        """Return an event's random numbers. Events with the same condition share them, so that they fire together."""
        functions = dict(self.path.model.functions)
        first_alike = next(j for j in range(k + 1) if functions[f"condition {j}"] == functions[f"condition {k}"])
        return self.stream.branch(0, _BRANCH_FOR_THE_FIRST_EVENT + first_alike)

    def _normal(self, k: int, point: PiecePoint) -> _SurfaceNormal:
        """Linearise an event's condition at a point."""
        gradient = jax.tree.map(finite, jax.grad(partial(self._condition_at, k))(point))
        _, transposed_noise = jax.vjp(self._noise, self.piece.increment.W)
        (by_source,) = transposed_noise(gradient.y)  # G^T n.
        noise_size = jnp.sqrt(jnp.sum(by_source**2))
        direction = self._noise(finite(by_source / noise_size))
        return _SurfaceNormal(gradient=gradient, noise_size=noise_size, direction=direction)

    def _bisect(self, k: int, side: Array, near: PiecePoint, far: PiecePoint) -> Array:
        """Return the fraction of the line from `near` to `far` at which it has just reached an event's surface.

        The condition has the sign `side` at `near`, and `far` is on the surface or beyond it.
        """

        def is_wide(bracket: tuple[Array, Array]) -> Array:
            _, width = bracket
            return width > jnp.finfo(side.dtype).eps

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            """Halve the bracket [upper - width, upper], whose upper end stays on the surface or beyond it."""
            upper, width = bracket
            middle = upper - width / 2
            is_beyond = side * self._condition_at(k, near.towards(far, middle)) <= 0
            return jnp.where(is_beyond, middle, upper), width / 2

        one = jnp.ones_like(side)
        upper, _ = loop(is_wide, halve, (one, one))
        return upper


def _share_at_passage(a: Array, b: Array, h: Array, z: Array, u: Array) -> Array:
    """Draw the share x of a piece at which a bridge first reaches zero, given that it does.

    This is the method of Michael, Schucany and Haas (1976) for x / (1 - x), multiplied out so that it also holds where
    b is zero. The two candidates are a^2 / r and r / b^2, and the first is taken with the probability r / (r + a b).

    Args:
        a: The distance of the bridge's start from zero.
        b: The distance of its end from zero.
        h: The length of the piece.
        z: A standard normal number.
        u: A uniform number, which chooses between the candidates.
    """
    spread = h * z**2 / 2
    r = a * b + spread + jnp.sqrt(spread * (spread + 2 * a * b))
    takes_smaller = u * (r + a * b) <= r
    return jnp.where(takes_smaller, a**2 / (a**2 + r), r / (r + b**2))
