"""The user's functions, traced on a flat state."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxode.algebra.field import Scalar, Vector
from jaxode.core.layout import Layout
from jaxode.driver.problem import Inputs, Point
from jaxode.frontend.overflow import may_overflow
from jaxode.frontend.roots import Use, evaluate_roots_safely, has_roots
from jaxode.frontend.tracing import Traced
from jaxode.switches.analysis import Findings, analyse

_BRACKETS = 16  # Widths of the bracket of a crossing, each about a rounding. So far on, it is certainly past.


class EventShape(NamedTuple):
    """The static options of an event.

    Attributes:
        direction: As for `Event`.
        terminal: As for `Event`.
        keep: How many occurrences to record.
        level_triggered: Whether it is a `Level` event, which also fires if its condition is negative from the outset.
        is_steady_state: Whether it is a `SteadyState` event.
        resets_at_start: Whether it is a `Standing` event, whose reset is also applied to the initial state.
    """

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
        functions: The traced functions of (t, y, args), by these names. Only "f" is always there.

            - "f": the right-hand side; or for a network of reactions, their rates.
            - "observe": what is saved.
            - "condition 0", "reset 0" and so on: those of each event.
            - "dose": the state after a dose. It also takes the amount.
            - "noise": the g of a stochastic equation. It also takes dw.
            - "projection": moves a state on to the constraints of a DAE whose index was reduced.
            - "settling": moves it on to the algebraic equations, if a singular mass matrix couples the components in a
              way that varies.
        events: The options of each event.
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

    def function(self, name: str) -> Traced:
        """Return one of the functions."""
        return dict(self.functions)[name]

    def closure_length(self, name: str) -> int:
        """Count the arrays that a function closes over. In its trace they come first, before the time."""
        return self.function(name).closure_length

    def operands(self, t: Scalar, y: Vector, p: Inputs, name: str = "f") -> list[Array]:
        """List the inputs of a function's trace: what it closes over, the time, the state, and the arrays in args."""
        return [*join_complex(p.closures[name]), t, y[: self.size], *join_complex(p.args)]

    def findings(self, p: Inputs) -> Findings:
        """Return the switches and pulses in f."""
        return _analyse(self.function("f"), len(p.closures["f"])) if self.finds_switches else Findings()

    @cached_property
    def with_roots(self) -> frozenset[str]:
        """The names of the functions whose roots are made safe.

        Conditions are left out: NaN in one only means that nothing fires.
        """
        return frozenset(name for name, x in self.functions if not name.startswith("condition") and has_roots(x.jaxpr))

    @cached_property
    def needs_regularising(self) -> bool:
        """Whether derivatives need another form of f, whose roots and quotients have finite slopes."""
        return "f" in self.with_roots or may_overflow(self.function("f").jaxpr)

    @cached_property
    def _has_guarded_output(self) -> bool:
        """Whether `observe` holds a quotient whose slope could overflow."""
        return may_overflow(self.function("observe").jaxpr)

    def call(self, name: str, t: Scalar, y: Vector, p: Inputs, *more: Any, is_regularised: bool = False) -> Array:
        """Evaluate one of the functions, with any `more` arguments that it takes.

        If it `is_regularised`, its roots have no infinite slope.
        """
        use = self._use(name, is_regularised)
        undershoot = None
        if use is not None:
            undershoot = 0 if p.undershoot is None else p.undershoot
        return _evaluate(self.function(name), use, undershoot, p.closures[name], t, y, p.args, *more)

    def _use(self, name: str, is_regularised: bool) -> Use | None:
        """Return how a function's roots and quotients are to be treated; or None if it can run as it was written."""
        if name == "observe" and self._has_guarded_output:
            return Use.OUTPUT
        if name not in self.with_roots and not (is_regularised and self.needs_regularising):
            return None
        if name not in ("f", "noise"):
            return Use.INSTANT
        return Use.DERIVATIVE if is_regularised else Use.FIELD

    def crossed_margins(self, name: str, near: Point, far: Point, p: Inputs) -> Array:
        """Return the margins of a `Standing` event just before it, with 0 for those that it does not deal with.

        Their least would not do as its clock: that may be one which merely rests on its boundary, or be shared by two
        which move apart.
        """
        function = self.function(name)
        closure, args = join_complex((p.closures[name], p.args))
        beyond = jax.tree.map(lambda a, b: a + _BRACKETS * (b - a), near, far)
        _, later, limits = function(*lax.stop_gradient((closure, beyond.t, beyond.y, args)))
        is_crossed = later <= limits
        _, margins, _ = function(closure, near.t, near.y, args)
        return jnp.where(is_crossed, margins, 0)


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    function: Traced, use: Use | None, undershoot: Array, closure: list[Array], t: Scalar, y: Vector, *args: Any
) -> Array:
    """Evaluate a traced function, with its roots made safe for some `use`.

    Through `jit`, the many evaluations in a step are traced and differentiated once, and can be one function.
    """
    closure, args = join_complex((closure, args))
    if use is None:
        return function(closure, t, y, *args)[0]
    operands = [*closure, t, y, *jax.tree.leaves(args)]
    return evaluate_roots_safely(function.jaxpr, operands, len(closure), undershoot, use)[0]


@lru_cache(maxsize=256)
def _analyse(f: Traced, time: int) -> Findings:
    """Find the switches and pulses in a function, whose input at position `time` is the time."""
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
