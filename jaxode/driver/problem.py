"""A problem as the driver sees it: functions of a flat state, and of parameters that it never looks into.

The derivative of a problem is again a problem of this form, which is how every method comes to be
differentiable to any order.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Effect

from jaxode.algebra.field import Scalar, Vector
from jaxode.algebra.lu import Mass
from jaxode.algebra.structure import Structure
from jaxode.compiler.cost import Size
from jaxode.core.types import MethodMemory, Parameters, present
from jaxode.driver.controllers import Controller
from jaxode.methods.base import Method
from jaxode.switches.analysis import Findings
from jaxode.switches.tables import Marks
from jaxode.work import Work

_FINEST_TIGHTENED_RTOL = 50  # In units of eps. Below this, steps would be rejected for their rounding errors.


class DoseTable(NamedTuple):
    """The doses, in the form in which the driver looks them up.

    Attributes:
        indices: For each stop, the index of its dose; or -1 if the stop is only a breakpoint.
        amounts: The user's pytree of amounts, with a leading axis for the doses.
    """

    indices: Array
    amounts: Any


class Continuation(NamedTuple):
    """What a later solve needs in order to go on without starting up again.

    Attributes:
        h: The size of the next step.
        memory: The method's history, such as the past values of a multistep method.
    """

    h: Scalar
    memory: MethodMemory


class Resumption(NamedTuple):
    """An earlier solve's continuation, which `applies` if this one starts where that ended."""

    applies: Array
    earlier: Continuation


class Inputs(NamedTuple):
    """All that a solution can be differentiated with respect to.

    Attributes:
        t0: The start.
        t1: The end.
        y0: The flat initial state.
        args: The arrays in the user's args.
        closures: The arrays that the user's functions close over.
        saveat: The times to save at.
        stops: Breakpoints and dose times in order, with a sentinel at each end; or None.
        doses: The dose at each stop; or None.
        mass: A mass matrix that is not known until run time, followed by the projector Q and the generalised
            inverse that `constraints` gives for it; or None.
        undershoot: How far below zero the error may take each component; or None if no function takes a root.
    """

    t0: Scalar
    t1: Scalar
    y0: Vector
    args: list[Any]  # Arrays; a complex one is a pair of its real and imaginary parts.
    closures: dict[str, list[Any]]
    saveat: Array | None
    stops: Array | None
    doses: DoseTable | None
    mass: tuple[Array, Array, Array] | None
    undershoot: Array | None


class Settings(NamedTuple):
    """The inputs that only steer the solver. Times here are counted from t0. Options not given are None.

    Attributes:
        status: RUNNING, or why the inputs are invalid.
        span: t1 - t0, which may be negative or infinite.
        saveat: The times to save at.
        stops: The breakpoints and dose times, as in `Inputs`.
        first_stop: The index of the first stop that is not before t0.
        resume: The earlier solve to go on from.
        marks: The knots to stop at, in each long table of the forcing.
        loosest_atol: For a state that holds tangents, how far `atol` may be raised as they turn out to be large.
        earlier_steps: For a derivative, the steps that the solve itself took; or None. Only a random path's
            adjoint depends on them.
        key: For a random path, the words of its key; else None.
    """

    status: Array
    span: Scalar
    saveat: Array | None
    stops: Array | None
    first_stop: Array | None
    rtol: Array
    atol: Array
    dt: Scalar | None
    first_step: Scalar | None
    min_step: Scalar | None
    max_step: Scalar | None
    max_steps: Array
    resume: Resumption | None
    marks: list[Marks]
    loosest_atol: Array | None = None
    earlier_steps: Array | None = None
    key: Array | None = None

    @property
    def time_scale(self) -> Scalar:
        """The length of the span; or 1 if the span is infinite, as in a search for a steady state."""
        return jnp.where(jnp.isinf(self.span), 1, jnp.abs(self.span))

    def tightened(self, share: float) -> "Settings":
        """Multiply the tolerances by a `share` below 1, unless they are near rounding already."""
        has_room = share * jnp.min(self.rtol) > _FINEST_TIGHTENED_RTOL * jnp.finfo(self.rtol.dtype).eps
        factor = jnp.where(has_room, share, 1).astype(self.rtol.dtype)
        return self._replace(rtol=factor * self.rtol, atol=factor * self.atol)


class Options(NamedTuple):
    """The choices that shape the compiled program.

    Attributes:
        method: The method, as it will run.
        controller: The step size controller; or None if the step is fixed, or the method chooses its own.
        backend: "auto", "kernel" or "xla".
        sensitivity: "auto", "forward" or "adjoint".
        dense: How many steps' interpolants to keep.
        resumable: Whether to return a `Continuation`.
    """

    method: Method
    controller: Controller | None
    backend: str
    sensitivity: str
    dense: int = 0
    resumable: bool = False


class Point(NamedTuple):
    """A state at a time.

    Attributes:
        t: The true time, not counted from t0.
        y: The flat state.
        side: The time to give f. At a breakpoint it differs from `t` by a rounding, which picks one side of the jump.
    """

    t: Scalar
    y: Vector
    side: Scalar


Which = Array | Point | None


class Moment(NamedTuple):
    """One occurrence of an `Instant`: the points just before and just after it.

    Attributes:
        near: The point just before.
        far: The point just after, but before any dose or reset is applied.
        which: For a save or a stop, its index. For a crossing, the point beyond it, from which the clock can tell
            what was crossed. Else None.
        defects: What a derivative with respect to the moment's time must add to y', y'' and so on, in rows; or None.
            See `defects.py`.
    """

    near: Point
    far: Point
    which: Which = None
    defects: Array | None = None

    def after_jump(self, happened: Array, y: Vector) -> "Moment":
        """Put in the state `y` that a reset has left, if it `happened`, for the next of several simultaneous events."""
        near = self.near._replace(y=jnp.where(happened, y, self.near.y))
        far = self.far._replace(y=jnp.where(happened, y, self.far.y))
        return self._replace(near=near, far=far)

    def without_last_defect(self) -> "Moment":
        """Drop the highest of the defects, which a derivative of one order less does not need."""
        return self._replace(defects=None if self.defects is None or len(self.defects) == 1 else self.defects[:-1])


Hook = Callable[[Moment, Parameters], Vector]


class Instant(NamedTuple):
    """A kind of thing that happens at one time: the start, the end, a save, a dose, a switch in f, or an event.

    That time may depend on the inputs. It is a zero of the `clock`, so the implicit function theorem gives its
    derivative, in the same way for every kind.

    Attributes:
        clock: A function of (point, p, which) that passes through zero then. Where several surfaces may be crossed
            at once, it has an entry for each, which is always 0 for those that are not.
        timing: The field of `Inputs` that sets the time, or None if the state does.
        report: A function of (moment, p) that gives the output to keep; or None.
        jump: A function of (moment, p) that gives the state to go on from; or None.
        differentiated: Gives the same as `report`, but has the derivative that is wanted; or None if `report` has.
        clock_with_kinks: For a switch in f, the clock that a second derivative needs; else None.
        is_moved: Whether the state holds a tangent in a direction that changes the instant's time.
        has_margins: Whether it is an event whose clock has an entry for each of several things that it watches.
    """

    clock: Callable[..., Scalar]
    timing: str | None
    report: Hook | None = None
    jump: Hook | None = None
    differentiated: Hook | None = None
    clock_with_kinks: Callable[..., Scalar] | None = None
    is_moved: bool = False
    has_margins: bool = False

    def reported(self, moment: Moment, p: Parameters) -> Vector:
        """Return the output to keep, for an instant that has one."""
        assert self.report is not None
        return self.report(moment, p)

    def jumped(self, moment: Moment, p: Parameters) -> Vector:
        """Return the state to go on from, for an instant that changes it."""
        assert self.jump is not None
        return self.jump(moment, p)


class EventRule(NamedTuple):
    """An event, as the driver watches for it.

    Attributes:
        instant: Its clock is the event's condition, and it reports the time and the state before any reset.
        ending: For a terminal event, reports the time and the state after the reset; else None.
        direction: 1 for rising zeros only, -1 for falling ones, 0 for both.
        keep: How many occurrences are recorded. It is 0 for the switches in f, which the user never sees as events.
        level_triggered: Whether it fires whenever its condition is negative, even with no change of sign.
        affine: Whether its condition is affine in the time and the state, as a threshold is.
        bounded: Whether interval arithmetic can bound its condition over a part of a step.
        has_jvp: Whether its condition can be differentiated forwards.
    """

    instant: Instant
    ending: Instant | None
    direction: int
    keep: int
    level_triggered: bool
    affine: bool
    bounded: bool
    has_jvp: bool


# JAX prints a `partial` and its arguments in search of a name. To print all the jaxprs in this could take minutes.
@dataclass(frozen=True, eq=False, repr=False)
class FlatProblem:
    """M y' = field(t, y, p), with what happens along the way.

    Attributes:
        structure: The shape of the Jacobian.
        parameters: The shapes of p.
        inputs: Finds the user's inputs in p.
        field: The right-hand side f.
        slope: y', which is f unless there is a mass matrix.
        jacobian: For the kernel, gives the entries of df/dy for one block of the state.
        couplings: For the kernel, gives the entries of the derivative of each tangent's equation with respect to the
            state itself; or None where forming them would not pay.
        mass: Gives M from p, or None.
        project: Moves a state back into its allowed range; or None.
        is_held: Tells from (t, y, p) whether f is cut off to keep a component in that range; or None.
        restore: Moves (t, y, p) back on to constraints that f holds only the derivatives of; or None.
        start: The start of the solve, whose jump gives the initial state.
        end: The end of the span, which reports the time and the state.
        save: A save time, which reports what is saved.
        stop: A breakpoint or a dose time, whose jump applies the dose if there is one.
        events: The events.
        has_jvp: Whether f can be differentiated forwards.
        has_tangents: Whether all the user's other functions can be too.
        found: The switches and pulses in f.
        operands: Gives the inputs of the user's f, from (t, y, p).
        switch: A switch on time that was found in f, whose jump restores any algebraic equations.
        surface: The event of passing a jump or a kink on the state, if there can be any. Only derivatives need it.
        regularised_field: f again, with roots that have no infinite slope. This is what is differentiated.
        regularised_slope: y', from the regularised f.
        own_slope: The regularised y' of the user's own system, without any tangents.
        has_roots: Whether f takes a root or a fractional power.
        has_mass: Whether there is a mass matrix.
        is_algebraic: Whether the mass matrix may be singular.
        effects: What the user's functions do beside returning values, as JAX records it.
        cost: The size of the user's f.
        recipe: All that the problem was made from, as a key for the cache on disk; or None if it cannot be cached.
        user_results: From (t, y, p), gives the results of the user's functions: of those that move the state, and of
            `observe`. It is None once the state holds tangents.
        has_probe: Whether the state's one tangent serves only to choose the steps that an adjoint will transpose.
    """

    structure: Structure
    parameters: Parameters
    inputs: Callable[[Parameters], Inputs]
    field: Callable[[Scalar, Vector, Parameters], Vector]
    slope: Callable[[Scalar, Vector, Parameters], Vector]
    jacobian: Callable[[Scalar, Vector, Parameters], Array]
    couplings: Callable[[Scalar, Vector, Parameters], Array | None]
    mass: Callable[[Parameters], Mass]
    project: Callable[[Vector], Vector] | None
    is_held: Callable[[Scalar, Vector, Parameters], Array] | None
    restore: Callable[[Scalar, Vector, Parameters], Vector] | None
    start: Instant
    end: Instant
    save: Instant
    stop: Instant
    events: tuple[EventRule, ...]
    has_jvp: bool
    has_tangents: bool
    found: Findings
    operands: Callable[[Scalar, Vector, Parameters], Sequence[Array]]
    switch: Instant
    surface: EventRule | None
    regularised_field: Callable[[Scalar, Vector, Parameters], Vector]
    regularised_slope: Callable[[Scalar, Vector, Parameters], Vector]
    own_slope: Callable[[Scalar, Vector, Parameters], Vector]
    has_roots: bool
    has_mass: bool
    is_algebraic: bool
    effects: frozenset[Effect]
    cost: Size
    recipe: Hashable
    user_results: Callable[[Scalar, Vector, Parameters], tuple[list[Array], list[Array]]] | None = None
    has_probe: bool = False

    def operands_at(self, p: Parameters) -> Callable[[Scalar, Vector], Sequence[Array]]:
        """Return the inputs of the user's f as a function of the time and the state alone."""
        return lambda t, y: self.operands(t, y, p)

    def projected(self, t: Scalar, y: Vector, p: Parameters) -> Vector:
        """Move a state back on to its constraints, or into its allowed range."""
        if self.restore is not None:
            return self.restore(t, y, p)
        return y if self.project is None else self.project(y)

    def rules(self, order: int) -> tuple[EventRule, ...]:
        """List the events to watch for, in a solve that serves a derivative of some order."""
        return self.events if self.found.surfaces(order) is None else (*self.events, present(self.surface))

    def may_lose_tangents(self, order: int) -> bool:
        """Tell whether a derivative of some order can exist in one input but not in another."""
        has_margins = any(rule.instant.has_margins for rule in self.events)
        return self.has_roots or has_margins or self.found.has_switches(order)

    @property
    def order(self) -> int:
        """The order of the highest derivative that the state holds."""
        return max(self.structure.levels)

    @property
    def size(self) -> int:
        """The length of the state, tangents included."""
        return self.structure.size * len(self.structure.levels)

    @property
    def point(self) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
        """The shapes of t and y."""
        dtype = self.inputs(self.parameters).t0.dtype
        return jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((self.size,), dtype)


class Values(NamedTuple):
    """The differentiable results. On the last axis of each, any tangents follow the value.

    Attributes:
        final: The time at which the solve ended, followed by the state there.
        saved: A row for each save time; or None.
        events: For each event, a row of the time and the state at each occurrence that is kept.
        coefficients: For dense output, those of each step's interpolant, shaped (steps, degree + 1, size); or None.
    """

    final: Vector
    saved: Array | None
    events: tuple[Array, ...]
    coefficients: Array | None


class StepTable(NamedTuple):
    """For dense output, each step's start, length, end and order."""

    start: Array
    h: Array
    end: Array
    order: Array


class FlatSolution(NamedTuple):
    """What the driver returns.

    Attributes:
        values: The differentiable results.
        status: A `Status` code.
        work: The counters of work.
        saves: How many save times were reached.
        counts: How often each event fired.
        steps: The accepted steps, for dense output.
        continuation: What a later solve needs, if this one is resumable.
    """

    values: Values
    status: Array
    work: Work
    saves: Array | None
    counts: Array | None
    steps: StepTable | None
    continuation: Continuation | None


@jax.custom_jvp
def confine(t: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """Clip a time to [low, high], from which rounding may have pushed it. Its derivative in t stays 1."""
    t = jnp.where(t > high, high, t)
    return jnp.where(t < low, low, t)


confine.defjvp(lambda primals, tangents: (confine(*primals), tangents[0]))
