"""The user's functions, traced on a flat state, and the driver's problem that they make up."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxode.algebra import constraints
from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.lu import Mass
from jaxode.algebra.pencil import Pencil
from jaxode.algebra.sparsity import find_pattern
from jaxode.algebra.structure import Structure
from jaxode.compiler import cost, primitives
from jaxode.core.flow import take
from jaxode.core.layout import Layout
from jaxode.core.program import Shapes
from jaxode.core.types import present
from jaxode.driver.problem import EventRule, FlatProblem, Hook, Inputs, Instant, Moment, Point
from jaxode.frontend.overflow import may_overflow
from jaxode.frontend.roots import Use, evaluate_roots_safely, has_roots
from jaxode.frontend.steady import equilibrium
from jaxode.frontend.tracing import Traced
from jaxode.jaxprs.degree import is_affine
from jaxode.sparse.pattern import Pattern
from jaxode.switches.analysis import Findings, analyse, jumps_in_condition
from jaxode.switches.intervals import Interval, Unbounded, enclose

_AT_REST = -1e-3  # A steady state's condition is this far below zero only if it was so from the start.
_BRACKETS = 16  # Widths of the bracket of a crossing, each about a rounding. So far on, it is certainly past.


class EventShape(NamedTuple):
    """The static options of an event."""

    direction: int
    terminal: bool
    keep: int
    level_triggered: bool
    is_steady_state: bool
    resets_at_start: bool


@dataclass(frozen=True)
class TracedModel:
    """All that is static about a system. Equal models share their compiled code.

    Attributes:
        state: The layout of y.
        observed: The layout of what is saved.
        functions: The traced functions of (t, y, args), by name; that named "dose" also takes an amount. That
            named "projection" is there if the index of a DAE was reduced, and "settling" if the way in which a
            singular mass matrix couples the components is not known now. That named "noise" also takes dw. For a
            network of reactions, "f" gives their rates.
        events: The events, whose functions are named "condition 0", "reset 0" and so on.
        mass: The bytes of a mass matrix that is known now; or None.
        nonnegative: Which components are kept from going negative; or None.
        finds_switches: Whether to look for switches and pulses in f.
        padded: The positions in args of arrays that are padded with NaN, as those of a `Solution` are.
        calculus: The sense of the noise, if there is any.
    """

    state: Layout
    observed: Layout
    functions: tuple[tuple[str, Traced], ...]
    events: tuple[EventShape, ...]
    mass: bytes | None
    nonnegative: tuple[bool, ...] | None
    finds_switches: bool
    padded: tuple[int, ...]
    calculus: str | None = None

    @property
    def size(self) -> int:
        """The length of the flat state."""
        return sum(self.state.sizes)

    def has(self, name: str) -> bool:
        """Tell whether the user gave a function."""
        return name in dict(self.functions)

    def closure_length(self, name: str) -> int:
        """Count the arrays that a function closes over. In its trace they come first, before the time."""
        return dict(self.functions)[name].closure_length

    def operands(self, t: Scalar, y: Vector, p: Inputs, name: str = "f") -> list[Array]:
        """List the inputs of a function's trace."""
        return [*join_complex(p.closures[name]), t, y[: self.size], *join_complex(p.args)]

    def findings(self, p: Inputs) -> Findings:
        """Return the switches and pulses in f."""
        return _analyse(dict(self.functions)["f"], len(p.closures["f"])) if self.finds_switches else Findings()

    @cached_property
    def with_roots(self) -> frozenset[str]:
        """The functions whose roots are made safe. To a condition, NaN only means that nothing fires."""
        return frozenset(name for name, x in self.functions if not name.startswith("condition") and has_roots(x.jaxpr))

    @cached_property
    def needs_regularising(self) -> bool:
        """Whether f has another form for derivatives."""
        return "f" in self.with_roots or may_overflow(dict(self.functions)["f"].jaxpr)

    @cached_property
    def _has_guarded_output(self) -> bool:
        return may_overflow(dict(self.functions)["observe"].jaxpr)

    def call(self, name: str, t: Scalar, y: Vector, p: Inputs, *more: Any, is_regularised: bool = False) -> Array:
        """Evaluate one of the functions. If it `is_regularised`, its roots have no infinite slope."""
        function = dict(self.functions)[name]
        closure = p.closures[name]
        if name == "observe" and self._has_guarded_output:
            use = Use.OUTPUT
        elif name in self.with_roots or is_regularised and self.needs_regularising:
            use = Use.INSTANT if name not in ("f", "noise") else Use.DERIVATIVE if is_regularised else Use.FIELD
        else:
            return _evaluate(function, None, None, closure, t, y, p.args, *more)
        return _evaluate(function, use, 0 if p.undershoot is None else p.undershoot, closure, t, y, p.args, *more)

    def crossed_margins(self, name: str, near: Point, far: Point, p: Inputs) -> Array:
        """Return the margins of a `Standing` event just before it, with 0 for those that it does not deal with.

        Their least would not do as its clock: that may be one which merely rests on its boundary, or be shared by two
        which move apart.
        """
        function = dict(self.functions)[name]
        (closure, args) = join_complex((p.closures[name], p.args))
        beyond = jax.tree.map(lambda a, b: a + _BRACKETS * (b - a), near, far)
        _, later, limits = function(*lax.stop_gradient((closure, beyond.t, beyond.y, args)))
        return jnp.where(later <= limits, function(closure, near.t, near.y, args)[1], 0)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    function: Traced, use: Use | None, undershoot: Array, closure: list[Array], t: Scalar, y: Vector, *args: Any
) -> Array:
    """Through `jit`, the many evaluations in a step are traced and differentiated once, and can be one function."""
    closure, args = join_complex((closure, args))
    if use is None:
        return function(closure, t, y, *args)[0]
    operands = [*closure, t, y, *jax.tree.leaves(args)]
    return evaluate_roots_safely(function.jaxpr, operands, len(closure), undershoot, use)[0]


@lru_cache(maxsize=256)
def _analyse(f: Traced, time: int) -> Findings:
    return analyse(f.jaxpr, time)


class Parts(NamedTuple):
    """A complex input, held as two real ones so that each can be differentiated for."""

    real: Array
    imag: Array


def split_complex(tree: Any) -> Any:
    """Replace complex leaves by their parts."""
    return jax.tree.map(lambda x: Parts(x.real, x.imag) if jnp.issubdtype(x.dtype, jnp.complexfloating) else x, tree)


def join_complex(tree: Any) -> Any:
    """Undo `split_complex`."""
    return jax.tree.map(
        lambda x: lax.complex(*x) if isinstance(x, Parts) else x, tree, is_leaf=lambda x: isinstance(x, Parts)
    )


class _System:
    """The equations, with their mass matrix and bounds."""

    def __init__(self, model: TracedModel, parameters: Inputs) -> None:
        self.model = model
        self.parameters = parameters
        self.known_mass = None
        if model.mass is not None:
            mass = np.frombuffer(model.mass, model.state.dtype).reshape(model.size, model.size)
            self.known_mass = mass, constraints.constraints(mass)[0].astype(mass.dtype)
        self.has_mass = model.mass is not None or parameters.mass is not None
        self.is_algebraic = self.has_mass and (self.known_mass is None or bool(self.known_mass[1].any()))
        self.structure = Structure.of(model.size, self._pattern)
        self.found = model.findings(parameters)
        self.cost = cost.measure(dict(model.functions)["f"].jaxpr)

    def field(self, t: Scalar, y: Vector, p: Inputs, is_regularised: bool = False) -> Vector:
        if self.model.nonnegative is None:
            return self.model.call("f", t, y, p, is_regularised=is_regularised)
        value = self.model.call("f", t, self.project(y), p, is_regularised=is_regularised)
        return jnp.where(self._pushes_below_zero(y, value), 0, value)

    def _pushes_below_zero(self, y: Vector, value: Vector) -> Array:
        return np.array(self.model.nonnegative) & (y <= 0) & (value < 0)

    def is_held(self, t: Scalar, y: Vector, p: Inputs) -> Array:
        y = y[: self.model.size]
        return jnp.any(self._pushes_below_zero(y, self.model.call("f", t, self.project(y), p)))

    def jacobian(self, t: Scalar, y: Vector, p: Inputs) -> Array:
        def product(v: Vector) -> Vector:
            return jax.jvp(lambda y: self.field(t, y, p), (y,), (v,))[1]

        return primitives.jacobian(product, y, self.structure.pattern())

    def project(self, y: Vector) -> Vector:
        return jnp.where(np.array(self.model.nonnegative) & (y < 0), 0, y)

    def matrices(self, p: Inputs) -> tuple[Any, Any]:
        return self.known_mass or constraints.at_constant_rank(*present(p.mass))

    def mass(self, p: Inputs) -> Mass:
        return self.matrices(p)[0] if self.has_mass else None

    def slope(self, t: Scalar, y: Vector, p: Inputs, is_regularised: bool = False) -> Vector:
        if not self.has_mass:
            return self.field(t, y, p, is_regularised)
        return constraints.slope(partial(self.field, p=p, is_regularised=True), self._pencil, *self.matrices(p), t, y)

    def settled(self, moment: Moment, y: Vector, p: Inputs) -> Vector:
        """Make a state that has jumped obey the bounds and the algebraic equations."""
        y = y if self.model.nonnegative is None else self.project(y)
        for name in filter(self.model.has, ("projection", "settling")):
            y = constraints.follow(partial(self.model.call, name, moment.far.side, p=p), y)
        if not self.is_algebraic:
            return y
        f, frozen = (partial(self.field, p=x, is_regularised=True) for x in (p, lax.stop_gradient(p)))
        return constraints.settle(f, self._pencil, *self.matrices(p), moment.far.side, y, frozen)

    @cached_property
    def _pencil(self) -> Pencil:
        if self.known_mass is None:
            return Pencil.dense(self.model.size, self.cost.is_called)
        return Pencil.of(*self.known_mass, self.structure.pattern, self.cost.is_called)

    def _pattern(self) -> Pattern:
        if self.parameters.mass is not None:
            return Pattern(size=self.model.size, sparse=None)
        others = self.parameters.t0, self.parameters
        pattern = find_pattern(lambda y, others: self.field(others[0], y, others[1]), self.parameters.y0, others)
        return pattern if self.known_mass is None else pattern.including(self.known_mass[0])

    def initial(self, moment: Moment, p: Inputs) -> Vector:
        y = jnp.copy(p.y0)  # The kernel would take an input for a constant of f.
        for index in (index for index, shape in enumerate(self.model.events) if shape.resets_at_start):
            y = self.model.call(f"reset {index}", jnp.copy(moment.far.t), y, p)
        return self.settled(moment, y, p)

    def dose(self, moment: Moment, p: Inputs) -> Vector:
        y = moment.far.y
        if p.doses is not None:
            index = take(p.doses.indices, jnp.asarray(moment.which))
            amount = jax.tree.map(lambda amounts: take(amounts, jnp.maximum(index, 0)), p.doses.amounts)
            y = jnp.where(index < 0, y, self.model.call("dose", moment.far.t, y, p, amount))
        return self.settled(moment, y, p)

    def observe(self, moment: Moment, p: Inputs) -> Vector:
        return self.model.call("observe", *moment.far[:2], p) if self.model.has("observe") else moment.far.y

    def user_results(self, t: Scalar, y: Vector, p: Inputs) -> tuple[list[Array], list[Array]]:
        results = {name: self.model.call(name, t, y, p) for name, _ in self.model.functions if name != "dose"}
        if p.doses is not None:
            results["dose"] = self.model.call(
                "dose", t, y, p, jax.tree.map(partial(take, index=jnp.int32(0)), p.doses.amounts)
            )
        observed = [results.pop("observe")] if "observe" in results else []
        return list(results.values()), observed

    def across(self, moment: Moment, p: Inputs) -> Vector:
        """Where f switches, only algebraic components jump."""
        return self.settled(moment, moment.far.y, p)

    def switch(self) -> Instant:
        def clock(counts_kinks: bool, point: Point, p: Inputs, far: Point) -> Array:
            inputs = partial(self.model.operands, y=point.y, p=p)
            return present(self.found.forcing).clocks(inputs, point.side, far.side, counts_kinks)

        return Instant(
            clock=partial(clock, False), timing=None, jump=self.across, clock_with_kinks=partial(clock, True)
        )

    def surface(self) -> EventRule:
        def clock(order: int, point: Point, p: Inputs, far: Point) -> Array:
            if (surfaces := self.found.surfaces(order)) is None:
                return jnp.zeros(0, point.y.dtype)
            return surfaces.clocks(partial(self.model.operands, p=p), (point.side, point.y), (far.side, far.y))

        instant = Instant(clock=partial(clock, 1), timing=None, jump=self.across, clock_with_kinks=partial(clock, 2))
        return EventRule(
            instant=instant,
            ending=None,
            direction=-1,
            keep=0,
            level_triggered=True,
            affine=False,
            bounded=False,
            has_jvp=True,
        )

    def rule(self, index: int, shape: EventShape) -> EventRule:
        name = f"condition {index}"
        has_reset = self.model.has(f"reset {index}")
        traced = dict(self.model.functions)[name]
        time = len(join_complex(self.parameters.closures[name]))
        steps = cache(partial(jumps_in_condition, traced.jaxpr, time))  # Only a derivative asks.

        def condition(point: Point, p: Inputs, far: Point | None) -> Scalar:
            """If it has jumped across zero, as floor(t / k) - 0.5 does, the event moves as the jump does."""
            if far is not None and shape.resets_at_start:
                value = self.model.crossed_margins(name, point, far, p)
            else:
                value = self.model.call(name, point.t, point.y, p)
            if far is None or shape.is_steady_state or not traced.has_jvp or (jumps := steps()) is None:
                return value
            inputs = partial(self.model.operands, p=p, name=name)
            return jumps.clock_or(value, inputs, (point.t, point.y), (far.t, far.y))

        def arrival(point: Point, p: Inputs, far: Point | None) -> Scalar:
            """A solve that starts at rest stops at once, whatever its inputs."""
            value = condition(point, p, far)
            return value if far is None else jnp.where(value < _AT_REST, point.t - p.t0, value)

        def jump(moment: Moment, p: Inputs) -> Vector:
            return (
                self.settled(moment, self.model.call(f"reset {index}", *moment.far[:2], p), p)
                if has_reset
                else moment.far.y
            )

        at_rest = self._at_rest if shape.is_steady_state and shape.terminal and not has_reset else None
        clock = arrival if shape.is_steady_state else condition
        instant = Instant(
            clock=clock,
            timing=None,
            report=_time_and_state,
            jump=jump,
            differentiated=at_rest,
            has_margins=shape.resets_at_start,
        )
        ending = Instant(
            clock=clock,
            timing=None,
            report=lambda moment, p: jnp.append(moment.far.t, jump(moment, p)),
            jump=None,
            differentiated=at_rest,
        )
        affine = is_affine(traced.jaxpr, (time, time + 1))
        # Near rest, f is a small difference of large terms, and its bounds would never tell anything.
        bounded = affine or not shape.is_steady_state and self._can_bound(name)
        options = shape.direction, shape.keep, shape.level_triggered, affine, bounded, traced.has_jvp
        return EventRule(instant, ending if shape.terminal else None, *options)

    def _can_bound(self, name: str) -> bool:
        def bound(p: Inputs) -> Interval:
            return enclose(partial(self.model.call, name, p=p), Interval(p.t0, p.t1), Interval(p.y0, p.y0))

        try:
            jax.eval_shape(bound, self.parameters)
        except Unbounded:
            return False
        return True

    def _at_rest(self, moment: Moment, p: Inputs) -> Vector:
        f, frozen = (partial(self.field, lax.stop_gradient(moment.far.side), p=x) for x in (p, lax.stop_gradient(p)))
        pattern = self.structure.pattern() if dict(self.model.functions)["f"].has_jvp else None
        return jnp.append(moment.far.t, equilibrium(f, frozen, self.mass(p), pattern, moment.far.y))


def _time_and_state(moment: Moment, p: Inputs) -> Vector:
    return jnp.append(moment.far.t, moment.far.y)


def _scheduled(timing: str, report: Hook | None = None, jump: Hook | None = None) -> Instant:
    def clock(point: Point, p: Inputs, which: Array | None) -> Scalar:
        return point.t - (getattr(p, timing) if which is None else take(getattr(p, timing), which))

    return Instant(clock, timing, report, jump)


@lru_cache(maxsize=256)
def build_problem(model: TracedModel, shapes: Shapes) -> FlatProblem:
    """Return the problem for a model, given the `shapes_key` of its inputs."""
    system = _System(model, shapes[0].unflatten(shapes[1]))
    f = dict(model.functions)["f"]
    slope = jax.jit(system.slope) if system.has_mass else system.slope
    is_regularised = model.needs_regularising
    field = system.field
    regularised_slope = (
        jax.jit(partial(system.slope, is_regularised=True)) if is_regularised and not system.has_mass else slope
    )
    return FlatProblem(
        structure=system.structure,
        parameters=system.parameters,
        inputs=lambda p: p,
        field=field,
        slope=slope,
        regularised_field=partial(field, is_regularised=True) if is_regularised else field,
        regularised_slope=regularised_slope,
        own_slope=regularised_slope,
        jacobian=jax.jit(system.jacobian),
        couplings=lambda t, y, p: None,
        mass=system.mass,
        project=None if model.nonnegative is None else system.project,
        is_held=None if model.nonnegative is None else system.is_held,
        restore=partial(model.call, "projection") if model.has("projection") else None,
        start=_scheduled("t0", jump=system.initial),
        end=_scheduled("t1", report=_time_and_state),
        save=_scheduled("saveat", report=system.observe),
        stop=_scheduled("stops", jump=system.dose),
        events=tuple(system.rule(index, shape) for index, shape in enumerate(model.events)),
        has_jvp=f.has_jvp,
        has_tangents=all(function.has_jvp for _, function in model.functions),
        found=system.found,
        operands=model.operands,
        switch=system.switch(),
        surface=None if system.found.jumps_and_kinks is None else system.surface(),
        has_roots="f" in model.with_roots,
        has_mass=system.has_mass,
        is_algebraic=system.is_algebraic,
        effects=frozenset().union(*(function.jaxpr.effects for _, function in model.functions)),
        cost=system.cost,
        recipe=None if any(function.has_own_rules for _, function in model.functions) else model,
        user_results=system.user_results,
    )
