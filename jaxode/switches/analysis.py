"""Run all the analyses on one f, collect what they find, and word it for `explain`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import irregular
from jaxode.core.types import present
from jaxode.jaxprs.interpreter import all_equations, inner_jaxprs
from jaxode.jaxprs.private import WITHOUT_JVP, AnyJaxpr, open_jaxpr, scan_of, while_loop_of
from jaxode.jaxprs.table import LINEAR, Nature
from jaxode.switches.continuity import may_jump
from jaxode.switches.flat import Flat, Kind, Operation, Value, inputs_of
from jaxode.switches.forcing import Forcing
from jaxode.switches.fronts import Fronts
from jaxode.switches.pulses import is_sharp, levels_out
from jaxode.switches.state import StateSurfaces
from jaxode.switches.surface_rules import COMPARISONS
from jaxode.switches.surfaces import has_surface

# What `explain` calls the primitives whose own names would mean little to a user.
_WORDS = {
    **dict.fromkeys(COMPARISONS, "comparison"),
    "rem": "mod",
    "truncate": "conversion to an integer",
    "searchsorted": "table",
    "clamp": "clip",
    "div": "quotient",
    "integer_pow": "power",
    "pow": "power",
    "signbit": "sign",
    "atan2": "arctan2",
    "reduce_max": "max",
    "reduce_min": "min",
}
# The highest whole power that is taken to make no steep front. A lower limit would run the check for fronts, at every
# step of a derivative, on more models.
_MODEST_DEGREE = 64
_LOOPS = ("while", "scan")
_EQUALITIES = ("eq", "ne", "eq_to", "is_finite")  # These change at single points, not across surfaces.


class Findings(NamedTuple):
    """The switches, pulses and fronts in f. A part with nothing in it is None.

    In the methods, `inputs` are the arrays that f takes, and `order` is that of the derivative: 0 for a plain solve.

    Attributes:
        forcing: The switches and pulses that the time alone decides.
        jumps: The surfaces that the state decides, at which f may jump.
        jumps_and_kinks: The surfaces that the state decides, at which f or its slope may jump.
        fronts: The check for steep fronts and unknown jumps; None if f is a rational function of the state.
        hidden: The operations behind which a switch or a pulse on time could go unseen.
        unlocated: The operations whose kinks or jumps cannot be located.
        hides_jumps: Whether a jump could go unnoticed even by `fronts`.
    """

    forcing: Forcing | None = None
    jumps: StateSurfaces | None = None
    jumps_and_kinks: StateSurfaces | None = None
    fronts: Fronts | None = None
    hidden: tuple[Operation, ...] = ()
    unlocated: tuple[Operation, ...] = ()
    hides_jumps: bool = False

    def surfaces(self, order: int) -> StateSurfaces | None:
        """Return the surfaces that a derivative of some order must stop at. A kink in f is a jump in its tangent."""
        if order == 0:
            return None
        return self.jumps if order == 1 else self.jumps_and_kinks

    @property
    def has_pulses(self) -> bool:
        """Whether f may hold a narrow pulse on time."""
        return self.forcing is not None and bool(self.forcing.sharp)

    def pole_operands(self, inputs: Sequence[Array]) -> list[Array]:
        """Evaluate the x of each jump like x / |x|. Each passes through zero at its jump."""
        arrays = []
        for part in (self.forcing, self.jumps):
            if part is not None:
                operands = [value for value in inputs_of(part.poles) if value.shape.dtype.kind == "f"]
                arrays += part.flat.evaluate(operands, inputs)
        return arrays

    @property
    def fronts_on_time(self) -> list[Operation]:
        """The operations like tanh(x), flat outside a short range of x, whose x depends on the time alone."""
        return [] if self.forcing is None else list(filter(levels_out, self.forcing.sharp))

    def front_operands(self, inputs: Sequence[Array]) -> list[Array]:
        """Evaluate the operand x of each of the `fronts_on_time`."""
        wanted = [operation.inputs[0] for operation in self.fronts_on_time]
        return present(self.forcing).flat.evaluate(wanted, inputs) if wanted else []

    def within_fronts(self, inputs: Sequence[Array]) -> Array:
        """Evaluate f as if it were within all the `fronts_on_time` at once, each at a different x in [-1, 1]."""

        def apply_at(operation: Operation, fixed_x: float, x: Array) -> Sequence[Array]:
            return operation.apply(jnp.full_like(x, fixed_x))

        flat = present(self.forcing).flat
        fronts = self.fronts_on_time
        fixed = irregular(len(fronts), np.dtype(float)).tolist()
        replacements = {front: partial(apply_at, front, x) for front, x in zip(fronts, fixed, strict=True)}
        return flat.evaluate(flat.results[:1], inputs, replacements)[0]

    @property
    def _switches_on_time(self) -> bool:
        return self.forcing is not None and bool(self.forcing.switching)

    def has_switches(self, order: int) -> bool:
        """Tell whether a derivative of some order has anything to stop at."""
        return self.surfaces(order) is not None or self._switches_on_time

    def invalidates_derivative(self, order: int) -> bool:
        """Tell whether no derivative of some order can be trusted."""
        return self.hides_jumps or (order > 1 and bool(self.unlocated))

    def describe(self, for_derivative: bool = False) -> tuple[str, ...]:
        """Return the lines that `explain` prints. With `for_derivative`, add why a derivative may be NaN."""
        switching = self.forcing.switching if self.forcing else []
        sharp = self.forcing.sharp if self.forcing else []
        jumps = self.jumps.operations if self.jumps else []
        groups = {
            "switches on time, where steps end": switching,
            "possible narrow pulses, which limit the step": sharp,
            "switches on the state, which derivatives allow for": jumps,
            "not analysed, so give breakpoints or max_step for what they hide": self.hidden,
            "cannot be located, so second derivatives are NaN, as is a first derivative across a jump in them": (
                [] if self.hides_jumps else self.unlocated
            ),
        }
        lines = [f"{title}: {_counted(operations)}" for title, operations in groups.items() if operations]
        if self.hides_jumps:
            lines.append("derivatives are NaN, since f may jump there unseen")
        elif for_derivative:
            lines += self._hazards()
        return tuple(lines)

    def _hazards(self) -> Iterator[str]:
        """Yield a line for each circumstance in which a derivative of this f would be NaN."""
        if self.jumps_and_kinks or self._switches_on_time:
            yield "a derivative is NaN in what would part two jumps that coincide; a second one, two kinks too"
        if self.jumps:
            yield "a derivative is NaN if the solution slides along a switch"
        if self.jumps and self.jumps.poles:
            yield "a second derivative is NaN if the state crosses a jump like x / abs(x); write sign(x) instead"
        if self.fronts:
            yield "a derivative is NaN across any other jump, or a front too steep for the precision"


def _counted(operations: Iterable[Operation]) -> str:
    """Name some operations for a user, as in "comparison (2 times), abs"."""
    counts = Counter(_WORDS.get(operation.name, operation.name) for operation in operations)
    return ", ".join(name if count == 1 else f"{name} ({count} times)" for name, count in counts.items())


def analyse(f: AnyJaxpr, time: int) -> Findings:
    """Find the switches, pulses and fronts in a right-hand side.

    Args:
        f: Its trace.
        time: The position of the time among the trace's inputs. The state comes next.
    """
    kinds = {time: Kind.TIME, time + 1: Kind.STATE}
    flat = Flat(f, [kinds.get(k, Kind.FIXED) for k in range(len(open_jaxpr(f)[0].invars))])
    forcing = Forcing(flat)
    differentiated = flat.differentiated()
    surfaces = [x for x in differentiated if x.kind >= Kind.OBSCURE and has_surface(x)]
    jumps = [x for x in surfaces if may_jump(flat, x)]
    hidden = _hidden(flat, flat.inputs[time])
    fronts = _fronts(flat)
    unlocated = [x for x in differentiated if _is_unlocated(x)]
    loops = [x for x in differentiated if x.name in _LOOPS and x.kind]

    def hides_jumps(loop: Operation) -> bool:
        """Tell whether a loop may hold a jump that nothing would notice.

        `fronts` would notice a jump on the state. But a pulse on time can lie wholly within one step.
        """
        if fronts or loop.has_custom_rule:
            return loop in hidden and _holds_jumps(loop, Kind.TIME)
        return _holds_jumps(loop, Kind.STATE)

    return Findings(
        forcing=forcing if forcing.switching or forcing.sharp else None,
        jumps=StateSurfaces(flat, jumps, counts_kinks=False) if jumps else None,
        jumps_and_kinks=StateSurfaces(flat, surfaces, counts_kinks=True) if surfaces else None,
        fronts=fronts,
        hidden=tuple(hidden),
        unlocated=tuple(unlocated),
        hides_jumps=any(map(hides_jumps, loops)),
    )


def jumps_in_condition(condition: AnyJaxpr, time: int) -> StateSurfaces | None:
    """Find the surfaces at which an event's condition may jump, whether the time or the state decides them.

    Args:
        condition: Its trace.
        time: The position of the time among the trace's inputs. The state comes next.
    """
    positions = range(len(open_jaxpr(condition)[0].invars))
    flat = Flat(condition, [Kind.STATE if k in (time, time + 1) else Kind.FIXED for k in positions])
    differentiated = flat.behind(flat.results[:1], stop="stop_gradient")
    jumps = [x for x in differentiated if has_surface(x) and may_jump(flat, x)]
    return StateSurfaces(flat, jumps, counts_kinks=False) if jumps else None


def _hidden(flat: Flat, time: Value) -> list[Operation]:
    """List the operations that may make a switch or a pulse on time which cannot be found."""
    functions_of_time = {time}  # The values that depend on the time, and not on the state.
    hidden = []
    for operation in flat.operations:
        if functions_of_time.isdisjoint(operation.inputs):
            continue
        if operation.kind <= Kind.OBSCURE:
            functions_of_time.update(operation.outputs)
        loses_bounds = operation.kind == Kind.TIME and operation.outputs[0].kind == Kind.OBSCURE
        is_harmless = operation.name in {*LINEAR, "atan2", "sort"} or operation.nature is Nature.PRODUCT
        lacks_bounds = operation.kind == Kind.OBSCURE and (has_surface(operation) or is_sharp(operation))
        is_closed = operation.nature in (Nature.CALL, Nature.OPAQUE)
        if (loses_bounds and not is_harmless) or lacks_bounds or is_closed:
            hidden.append(operation)
    return hidden


def _fronts(flat: Flat) -> Fronts | None:
    """Return the check for fronts, unless f can have none, or has no slope of its own to check against."""
    moving = [x for x in flat.operations if x.moves and x.outputs and x.outputs[0].kind >= Kind.OBSCURE]
    known = [x for x in flat.operations if has_surface(x) and may_jump(flat, x)]
    is_gentle = all(_is_rational(x) or (x.nature is Nature.STEP and x in known) for x in moving)
    if is_gentle or not all(map(_has_true_slope, moving)):
        return None
    return Fronts(flat, known)


def _is_rational(operation: Operation) -> bool:
    """Tell whether an operation keeps f a rational function of modest degree.

    Such a function cannot pass quickly from one level to another, and then stay there.
    """
    if operation.name == "integer_pow":
        return abs(operation.params["y"]) <= _MODEST_DEGREE
    return (
        operation.name in {*LINEAR, "div", "square", "reduce_prod", *_EQUALITIES} or operation.nature is Nature.PRODUCT
    )


def _has_true_slope(operation: Operation) -> bool:
    """Tell whether `jax.jvp` gives an operation's real slope.

    What was not inlined has none if it holds a callback, or if a custom rule stands in for its derivative.
    """
    if operation.nature not in (Nature.CALL, Nature.OPAQUE) or operation.equation is None:
        return True
    inner = {x.primitive.name for jaxpr in inner_jaxprs(operation.equation) for x in all_equations(jaxpr)}
    return not operation.has_custom_rule and WITHOUT_JVP.isdisjoint({operation.name, *inner})


def _loop_body(loop: Operation) -> Flat:
    """Flatten one pass of a `while` or a `scan`. The floats that the loop carries count as part of the state."""
    assert loop.equation is not None
    if loop.name == "while":
        parts = while_loop_of(loop.equation, loop.inputs)
        body = parts.body
        constants = parts.body_constants
        state = parts.state
        sequences = []
    else:
        scan = scan_of(loop.equation, loop.inputs)
        body = scan.body
        constants = scan.constants
        state = scan.state
        sequences = scan.sequences
    kinds = [value.kind for value in constants]
    kinds += [Kind.STATE if value.shape.dtype.kind in "fc" else value.kind for value in state]
    kinds += [value.kind for value in sequences]
    return Flat(body, kinds)


def _holds_jumps(loop: Operation, highest: Kind) -> bool:
    """Tell whether a loop that was not unrolled may jump, in an operation whose kind is at most `highest`."""
    body = _loop_body(loop)

    def jumps(operation: Operation) -> bool:
        if operation.name in _LOOPS:
            return _holds_jumps(operation, highest)
        return operation.kind <= highest and has_surface(operation) and may_jump(body, operation)

    return any(jumps(operation) for operation in body.differentiated() if operation.kind != Kind.FIXED)


def _is_unlocated(operation: Operation) -> bool:
    """Tell whether an operation may have a kink or a jump that is not a known surface.

    Within a function that has its own derivative rule, that rule is trusted to allow for them.
    """
    if not operation.moves or has_surface(operation) or operation.has_custom_rule:
        return False
    if operation.name in _LOOPS:
        body = _loop_body(operation)
        return any(has_surface(x) or _is_unlocated(x) for x in body.differentiated())
    if operation.name in (*_EQUALITIES, *WITHOUT_JVP) or not any(x.shape.dtype.kind == "f" for x in operation.inputs):
        return False
    return operation.nature in (Nature.KINK, Nature.JUMP, Nature.STEP, Nature.OPAQUE)
