"""Forward sensitivities: the problem whose state is y followed by some tangents of y.

Between instants each tangent obeys the linearised equation. An instant whose time moves by dt first carries
the tangent along the old slope to the new time, and after any jump carries it back along the new slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.driver.problem import Instant, Moment, Point, Problem, Rule, Settings, Values
from jaxode.flow import map_rows
from jaxode.sensitivity.active import Active, unflat


@dataclass(frozen=True)
class _Tangents:
    """Lifts the functions of a problem. If `given`, p is (parameters, one direction); else all are taken."""

    active: Active
    given: bool

    @property
    def base(self) -> Problem:
        return self.active.problem

    def parameters(self, p: Any) -> Any:
        return p[0] if self.given else p

    def each(
        self, tangent: Callable[[Vector, list[Array]], Vector], y: Vector, p: Any, is_large: bool = False
    ) -> Vector:
        """Map over the tangents in a state, and the directions in p that they belong to."""
        rows = y[self.base.size :].reshape(-1, self.base.size)
        if self.given or len(rows) == 1:
            direction = p[1] if self.given else list(map(jnp.ones_like, self.active.pick(p)))
            return tangent(rows[0], direction)
        directions = unflat(jnp.eye(len(rows), dtype=y.dtype), self.active.pick(p))
        return map_rows(tangent, rows, directions, is_large=is_large).ravel()

    @property
    def loops(self) -> bool:
        """Whether f is too large to be written once for each tangent."""
        return not self.given and self.active.size > 1 and self.base.cost.is_called

    @partial(jax.jit, static_argnums=(0, 1))
    def _linearised(
        self, function: Callable[..., Vector], t: Scalar, y: Vector, p: Any, s: Vector, dp: list[Array]
    ) -> Vector:
        return self.active.jvp(partial(function, t), y, p, s, dp)

    def flow(self, function: Callable[..., Vector], t: Scalar, y: Vector, p: Any) -> Vector:
        own, parameters = y[: self.base.size], self.parameters(p)
        tangents = self.each(partial(self._linearised, function, t, own, parameters), y, p, self.loops)
        return jnp.concatenate([function(t, own, parameters), tangents])

    def field(self, t: Scalar, y: Vector, p: Any) -> Vector:
        if not self.active.includes("mass"):
            return self.flow(self.base.field, t, y, p)
        own, parameters = y[: self.base.size], self.parameters(p)
        slope = self.base.slope(t, own, parameters).reshape(-1, self.base.structure.size)

        def inertia(_: Any, parameters: Any) -> Vector:
            return jnp.matmul(slope, self.base.mass(parameters).T, precision="highest").ravel()

        changes = self.each(lambda s, dp: self.active.jvp(inertia, (), parameters, (), dp), y, p)
        return self.flow(self.base.field, t, y, p) - jnp.pad(changes, (len(own), 0))

    def project(self, y: Vector) -> Vector:
        own, linear = jax.linearize(self.base.project, y[: self.base.size])
        return jnp.concatenate([own, jax.vmap(linear)(y[self.base.size :].reshape(-1, len(own))).ravel()])

    def own(self, point: Point) -> Point:
        return point._replace(y=point.y[: self.base.size])

    def instant(self, instant: Instant) -> Instant:
        return Instant(
            lambda point, p, which: instant.clock(self.own(point), self.parameters(p), which),
            instant.timing,
            instant.report and partial(self.hook, instant, instant.report, False),
            instant.jump and partial(self.hook, instant, instant.jump, True),
        )

    def hook(
        self, instant: Instant, function: Callable[[Moment, Any], Vector], jumps: bool, moment: Moment, p: Any
    ) -> Vector:
        near, far, parameters = self.own(moment.near), self.own(moment.far), self.parameters(p)
        value = function(Moment(near, far, moment.which), parameters)

        def at_points(points: tuple[Point, Point], p: Any) -> Vector:
            return function(Moment(*points, moment.which), p)

        def at_states(states: tuple[Vector, Vector], p: Any) -> Vector:
            return at_points((near._replace(y=states[0]), far._replace(y=states[1])), p)

        def clock(y: Vector, p: Any) -> Scalar:
            return instant.clock(near._replace(y=y), p, moment.which)

        def tangent(s: Vector, dp: list[Array]) -> Vector:
            if not self.active.moves(instant):
                return self.active.jvp(at_states, (near.y, far.y), parameters, (s, s), dp)
            slope, rate = approach(self.base, instant, near, parameters, moment.which)
            dt = -self.active.jvp(clock, near.y, parameters, s, dp) / rate
            moved = Point(dt, s if instant.timing == "t0" else s + slope * dt, dt)
            change = self.active.jvp(at_points, (near, far), parameters, (moved, moved), dp)
            return change - self.base.slope(far.side, value, parameters) * dt if jumps else change

        return jnp.concatenate([value, self.each(tangent, moment.near.y, p)])

    def rule(self, rule: Rule) -> Rule:
        return rule._replace(instant=self.instant(rule.instant), ending=rule.ending and self.instant(rule.ending))


def approach(problem: Problem, instant: Instant, near: Point, p: Any, which: Any) -> tuple[Vector, Scalar]:
    """Return y' just before an instant, and the rate at which its clock runs then."""
    slope, one = problem.slope(near.side, near.y, p), jnp.ones_like(near.t)
    if instant.timing is not None:
        return slope, one
    return slope, jax.jvp(lambda point: instant.clock(point, p, which), (near,), (Point(one, slope, one),))[1]


@lru_cache(maxsize=256)
def tangent_problem(active: Active, given: bool) -> Problem:
    """Extend a problem by one tangent in a given direction, or by one for each active number."""
    lift, base = _Tangents(active, given), active.problem
    added = tuple(level + 1 for level in base.structure.levels) * (1 if given else active.size)
    slope = partial(lift.flow, base.slope)
    field = lift.field if lift.loops else jax.jit(lift.field)
    return Problem(
        structure=replace(base.structure, levels=base.structure.levels + added),
        parameters=(base.parameters, active.pick(base.parameters)) if given else base.parameters,
        inputs=lambda p: base.inputs(lift.parameters(p)),
        field=field,
        slope=field if not base.has_mass else slope if lift.loops else jax.jit(slope),
        jacobian=lambda t, y, p: base.jacobian(t, y[: base.size], lift.parameters(p)),
        mass=lambda p: base.mass(lift.parameters(p)),
        project=base.project and lift.project,
        start=lift.instant(base.start),
        end=lift.instant(base.end),
        save=lift.instant(base.save),
        stop=lift.instant(base.stop),
        events=tuple(map(lift.rule, base.events)),
        has_jvp=base.has_jvp,
        has_mass=base.has_mass,
        cost=base.cost,
        recipe=base.recipe and ("tangents", base.recipe, active.positions, given),
    )


def tangent_settings(problem: Problem, settings: Settings, sizes: Array) -> Settings:
    """Extend the tolerances, given the size of each direction relative to a typical change in the inputs."""
    factors = lax.stop_gradient(jnp.append(1, sizes)).astype(settings.atol.dtype)
    atol = jnp.outer(factors, jnp.broadcast_to(settings.atol, problem.size)).ravel() + jnp.finfo(factors.dtype).tiny
    rtol = jnp.tile(settings.rtol, len(factors)) if settings.rtol.ndim else settings.rtol
    return settings._replace(rtol=rtol, atol=atol, resume=None)


def separate(values: Values, count: int) -> tuple[Values, Values]:
    """Split the results of a tangent problem. The tangents get an axis of their own, before the last."""
    blocks = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], count + 1, x.shape[-1] // (count + 1)), values)
    return jax.tree.map(lambda x: x[..., 0, :], blocks), jax.tree.map(lambda x: x[..., 1:, :], blocks)
