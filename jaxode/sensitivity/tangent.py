"""Forward sensitivities: the problem whose state is y followed by some tangents of y.

Between instants each tangent obeys the linearised equation. An instant whose time moves by dt first carries
the tangent along the old slope to the new time, and after any jump carries it back along the new slope.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import lru_cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector, least_atol
from jaxode.compiler import cost, primitives
from jaxode.core.flow import map_rows
from jaxode.core.types import Parameters, present
from jaxode.driver.problem import EventRule, FlatProblem, Hook, Instant, Moment, Point, Settings, Values
from jaxode.sensitivity.active import Active, flat, unflat
from jaxode.sensitivity.columns import weighted
from jaxode.sensitivity.timing import agreement, approach, is_felt, rounding_in_time

Mapped = TypeVar("Mapped", Vector, tuple[Vector, Vector])


@dataclass(frozen=True)
class Directions:
    """The directions in which a problem is differentiated.

    Attributes:
        count: How many there are. Each has its columns in all that is reported.
        carried: Those that have a tangent in the state. The others must leave the state as it is.
        are_given: Whether p is (parameters, directions), in which the leaves of several directions are stacked.
            If not, there is one for each active number.
    """

    count: int
    carried: tuple[int, ...]
    are_given: bool

    @staticmethod
    def given(count: int, are_carried: bool = True) -> "Directions":
        """Return so many that are inputs. The first is carried in any case, since a derivative needs a tangent."""
        return Directions(count, tuple(range(count if are_carried else 1)), are_given=True)

    @staticmethod
    def of_inputs(are_carried: np.ndarray) -> "Directions":
        """Return one for each active number, given a flag for each."""
        return Directions(len(are_carried), tuple(np.flatnonzero(are_carried).tolist()) or (0,), are_given=False)


@dataclass(frozen=True)
class _Tangents:
    """Lifts the functions of a problem."""

    active: Active
    directions: Directions

    @property
    def base(self) -> FlatProblem:
        return self.active.problem

    def parameters(self, p: Parameters) -> Parameters:
        return p[0] if self.directions.are_given else p

    def each(
        self,
        tangent: Callable[[Vector, list[Array]], Mapped],
        y: Vector,
        p: Parameters,
        is_large: bool = False,
        is_report: bool = False,
    ) -> Mapped:
        """Stack the results for the tangents in a state and the directions in p that they belong to.

        y may itself be a stack. For a report, the directions that are not carried have tangents of zero.
        """
        count = self.directions.count
        carried = np.array(self.directions.carried)
        are_given = self.directions.are_given
        rows: Array = jnp.moveaxis(y[..., self.base.size :].reshape(*y.shape[:-1], -1, self.base.size), -2, 0)
        if count == 1:
            direction = p[1] if are_given else list(map(jnp.ones_like, self.active.pick(p)))
            return jax.tree.map(lambda x: x[None], tangent(rows[0], direction))
        directions = p[1] if are_given else unflat(jnp.eye(count, dtype=y.dtype), self.active.pick(p))
        if len(carried) < count and is_report:
            rows = jnp.zeros((count, *rows.shape[1:]), y.dtype).at[carried].set(rows)
        elif len(carried) < count:
            directions = [leaf[carried] for leaf in directions]
        return map_rows(tangent, rows, directions, is_large=is_large)

    @property
    def loops(self) -> bool:
        """Whether f is too large to be written once for each tangent."""
        return cost.are_tangents_looped(self.base.cost, len(self.directions.carried))

    @partial(jax.jit, static_argnums=(0, 1))
    def _linearised(
        self, function: Callable[..., Vector], t: Scalar, y: Vector, p: Parameters, s: Vector, dp: list[Array]
    ) -> tuple[Vector, Vector]:
        return self.active.value_and_jvp(partial(function, t), y, p, s, dp)

    def flow(
        self, function: Callable[..., Vector], regularised: Callable[..., Vector], t: Scalar, y: Vector, p: Parameters
    ) -> Vector:
        own = y[: self.base.size]
        parameters = self.parameters(p)
        values, tangents = self.each(partial(self._linearised, regularised, t, own, parameters), y, p, self.loops)
        value = values[0] if function is regularised and not self.loops else function(t, own, parameters)
        return jnp.concatenate([value, tangents.ravel()])

    def field(self, function: Callable[..., Vector], t: Scalar, y: Vector, p: Parameters) -> Vector:
        flow = self.flow(function, self.base.regularised_field, t, y, p)
        if not self.active.includes("mass"):
            return flow
        own = y[: self.base.size]
        parameters = self.parameters(p)
        slope = self.base.slope(t, own, parameters).reshape(-1, self.base.structure.size)

        def inertia(_: object, parameters: Parameters) -> Vector:
            return jnp.matmul(slope, present(self.base.mass(parameters)).T, precision="highest").ravel()

        changes = self.each(lambda s, dp: self.active.jvp(inertia, (), parameters, (), dp), y, p)
        return flow - jnp.pad(changes.ravel(), (len(own), 0))

    def couplings(self, t: Scalar, y: Vector, p: Parameters) -> Array | None:
        """Return the entries of each tangent's equation's derivative by the state, which all stages of a step share."""
        base = self.base
        own = y[: self.base.size]
        parameters = self.parameters(p)
        if base.order or self.active.includes("mass"):
            return None
        pattern = base.structure.pattern()
        count = len(y) // len(own) - 1
        if not cost.are_couplings_formed(base.cost, pattern, count):
            return None

        def entries(s: Vector, dp: list[Array]) -> Array:
            def equation(y: Vector) -> Vector:
                return self._linearised(base.regularised_field, t, y, parameters, s, dp)[1]

            return primitives.jacobian(lambda v: jax.jvp(equation, (own,), (v,))[1], own, pattern)

        return self.each(entries, y, p, is_large=True)

    def restore(self, t: Scalar, y: Vector, p: Parameters) -> Vector:
        """The tangents have equations of their own, which keep them along the constraints to within the tolerance."""
        assert self.base.restore is not None
        return jnp.concatenate([self.base.restore(t, y[: self.base.size], self.parameters(p)), y[self.base.size :]])

    def project(self, y: Vector) -> Vector:
        own, linear = jax.linearize(present(self.base.project), y[: self.base.size])
        return jnp.concatenate([own, jax.vmap(lambda s: linear(s))(y[self.base.size :].reshape(-1, len(own))).ravel()])

    def own(self, point: Point) -> Point:
        return point._replace(y=point.y[: self.base.size])

    def instant(self, instant: Instant) -> Instant:
        def clock(point: Point, p: Parameters, which: Point | Array | None) -> Array:
            """A kink in f is a jump in the equation of its tangents."""
            return (instant.clock_with_kinks or instant.clock)(
                self.own(point), self.parameters(p), self.own(which) if isinstance(which, Point) else which
            )

        def lifted(value: Hook | None, differentiated: Hook | None, jumps: bool) -> Hook | None:
            return None if value is None else partial(self.hook, instant, value, differentiated or value, jumps)

        return Instant(
            clock=clock,
            timing=instant.timing,
            report=lifted(instant.report, instant.differentiated, jumps=False),
            jump=lifted(instant.jump, None, jumps=True),
            differentiated=lifted(instant.differentiated, None, jumps=False),
            is_moved=instant.is_moved or self.active.moves(instant),
            has_margins=instant.has_margins,
        )

    def hook(
        self, instant: Instant, function: Hook, differentiated: Hook, jumps: bool, moment: Moment, p: Parameters
    ) -> Vector:
        """Return what a hook gives, followed by its tangents."""
        which = self.own(moment.which) if isinstance(moment.which, Point) else moment.which
        defects = None if moment.defects is None else moment.defects[:, : self.base.size]
        own = Moment(near=self.own(moment.near), far=self.own(moment.far), which=which, defects=defects)
        parameters = self.parameters(p)
        # This derivative uses up one row of the defects. Any others are for the derivatives within the hook.
        inner = own.without_last_defect()

        def at(place: tuple[Point, Point, Array | None], p: Parameters) -> Vector:
            return differentiated(Moment(near=place[0], far=place[1], which=which, defects=place[2]), p)

        def at_fixed_time(states: tuple[Vector, Vector, Array | None], p: Parameters) -> Vector:
            return at((own.near._replace(y=states[0]), own.far._replace(y=states[1]), states[2]), p)

        def tangent(rows: Array, dp: list[Array]) -> tuple[Vector, Vector]:
            s = rows[0]
            of_defects = None if inner.defects is None else rows[1:]
            if not self.active.moves(instant):
                states = own.near.y, own.far.y, inner.defects
                return self.active.value_and_jvp(at_fixed_time, states, parameters, (s, s, of_defects), dp)
            slope, delay = approach(self.base, instant, own, parameters)
            dt, discord = self.active.jvp(delay, own.near.y, parameters, s, dp)
            moved = Point(t=dt, y=s if instant.timing == "t0" else s + slope * dt, side=dt)
            if of_defects is not None:
                of_defects += weighted(present(defects)[1:], dt)
            place = own.near, own.far, inner.defects
            value, change = self.active.value_and_jvp(at, place, parameters, (moved, moved, of_defects), dp)
            later = self.base.regularised_slope(own.far.side, value, parameters) if jumps else None
            change = change if later is None else change - later * dt
            if not jax.eval_shape(instant.clock, own.near, parameters, which).ndim:
                return value, change
            rounding = rounding_in_time(self.active, own.near, slope, parameters, s, dp)
            return value, change * agreement(dt, discord, is_felt(self.base, own.near, parameters, later), rounding)

        stack = (
            moment.near.y[None] if inner.defects is None else jnp.vstack([moment.near.y, present(moment.defects)[:-1]])
        )
        values, changes = self.each(tangent, stack, p, is_report=not jumps)
        value = values[0] if function is differentiated else function(inner, parameters)
        return jnp.concatenate([value, changes.ravel()])

    def rule(self, rule: EventRule) -> EventRule:
        ending = None if rule.ending is None else self.instant(rule.ending)
        return rule._replace(instant=self.instant(rule.instant), ending=ending)


@lru_cache(maxsize=256)
def tangent_problem(active: Active, directions: Directions) -> FlatProblem:
    """Extend a problem by its derivatives in some directions."""
    lift = _Tangents(active, directions)
    base = active.problem
    stack = (directions.count,) * (directions.count > 1)
    leaves = [jax.ShapeDtypeStruct((*stack, *leaf.shape), leaf.dtype) for leaf in active.pick(base.parameters)]
    traced_once: Callable[..., Callable[..., Vector]] = partial if lift.loops else jax.jit
    field = traced_once(partial(lift.field, base.field))
    regularised_field = (
        field if base.regularised_field is base.field else traced_once(partial(lift.field, base.regularised_field))
    )
    slope = traced_once(partial(lift.flow, base.regularised_slope, base.regularised_slope)) if base.has_mass else field
    return FlatProblem(
        structure=base.structure.with_tangents(len(directions.carried)),
        parameters=(base.parameters, leaves) if directions.are_given else base.parameters,
        inputs=lambda p: base.inputs(lift.parameters(p)),
        field=field,
        slope=slope,
        regularised_field=regularised_field,
        regularised_slope=slope if base.has_mass else regularised_field,
        own_slope=lambda t, y, p: base.own_slope(t, y, lift.parameters(p)),
        jacobian=lambda t, y, p: base.jacobian(t, y[: base.size], lift.parameters(p)),
        couplings=jax.jit(lift.couplings),
        mass=lambda p: base.mass(lift.parameters(p)),
        project=None if base.project is None else lift.project,
        is_held=None if base.is_held is None else lambda t, y, p: present(base.is_held)(t, y, lift.parameters(p)),
        restore=None if base.restore is None else lift.restore,
        start=lift.instant(base.start),
        end=lift.instant(base.end),
        save=lift.instant(base.save),
        stop=lift.instant(base.stop),
        events=tuple(map(lift.rule, base.events)),
        has_jvp=base.has_jvp,
        has_tangents=base.has_tangents,
        found=base.found,
        operands=lambda t, y, p: base.operands(t, y, lift.parameters(p)),
        switch=lift.instant(base.switch),
        surface=None if base.surface is None else lift.rule(base.surface),
        has_roots=base.has_roots,
        has_mass=base.has_mass,
        is_algebraic=base.is_algebraic,
        effects=base.effects,
        cost=base.cost,
        recipe=base.recipe and ("tangents", base.recipe, active.positions, astuple(directions)),
    )


def tangent_settings(active: Active, p: Parameters, settings: Settings, carried: Array) -> Settings:
    """Extend the tolerances for a tangent in each of some directions, which are rows.

    A tangent's atol is the state's, times the length of its direction relative to a typical change in the inputs.
    """
    dtype = settings.atol.dtype
    size = active.problem.size
    sizes = jnp.abs(lax.stop_gradient(carried))

    def extended(atol: Array, typical: list[Array]) -> Array:
        longest = jnp.max(jnp.where(sizes > 0, sizes / flat(typical, dtype)[None], 0), axis=1)
        factors = jnp.append(1, jnp.where(longest > 0, longest, 1)).astype(dtype)
        return jnp.outer(factors, jnp.broadcast_to(atol, size)).ravel() + least_atol(dtype)

    atol = extended(settings.atol, active.scales(p))
    loosest = extended(settings.atol if settings.loosest_atol is None else settings.loosest_atol, active.sizes(p))
    rtol = jnp.tile(settings.rtol, len(atol) // size) if settings.rtol.ndim else settings.rtol
    return settings._replace(rtol=rtol, atol=atol, loosest_atol=loosest, resume=None)


def separate(values: Values, count: int) -> tuple[Values, Values]:
    """Split the results of a tangent problem. The tangents get an axis of their own, before the last."""
    blocks = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], count + 1, x.shape[-1] // (count + 1)), values)
    return jax.tree.map(lambda x: x[..., 0, :], blocks), jax.tree.map(lambda x: x[..., 1:, :], blocks)
