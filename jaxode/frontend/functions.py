"""Trace the functions of a call against its state and args, and check what they return."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import Layout, as_array, as_arrays, show
from jaxode.core.lists import replaced
from jaxode.core.types import AnyArray, UserFunction
from jaxode.events import Doses, Event, Level, Standing, SteadyState
from jaxode.frontend.index import find_reduction
from jaxode.frontend.mass_samples import sample
from jaxode.frontend.model import EventShape, TracedModel
from jaxode.frontend.tracing import Traced, trace
from jaxode.frontend.varying_mass import MassStructure
from jaxode.jaxprs.extremes import with_safe_slopes
from jaxode.jaxprs.private import Constant
from jaxode.noise import Noise, Reactions
from jaxode.solution import Solution

_NEEDS_A_VALUE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, IndexError)
_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_DEFAULT_KEEP = 16  # Occurrences of an event that is not terminal.

Closure = list[Constant]  # The arrays that a function closes over.


class UserSystem(NamedTuple):
    """The checked arguments of `solve` that its functions are traced with. `state` is the layout of y0."""

    f: UserFunction
    state: Layout
    span: tuple[AnyArray, AnyArray]
    y0: Any
    args: Any
    observe: UserFunction | None
    events: tuple[Event, ...]
    doses: Doses | None
    mass: AnyArray | UserFunction | None
    noise: Noise | Reactions | None


def check_events(events: Event | Sequence[Event] | None) -> tuple[Event, ...]:
    """Accept None, one event or a sequence of them."""
    events = () if events is None else (events,) if isinstance(events, Event) else events
    if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
        raise TypeError(f"events must be a sequence of jaxode.Event(condition, ...); got {events!r}.")
    return tuple(events)


def trace_model(
    system: UserSystem, nonnegative: tuple[bool, ...] | None, finds_switches: bool
) -> tuple[TracedModel, list[Any], dict[str, Closure]]:
    """Return the model, the arrays in args, and the arrays that each function closes over.

    Python integers in args are traced like arrays, so that changing one compiles nothing, unless the
    functions turn out to need their values, as a length or a loop count.
    """
    functions = _named_functions(system)
    try:
        tracer = _Tracer(system, traced_scalars=(int, float, complex))
        traced = tracer.trace_all(functions)
    except _NEEDS_A_VALUE:
        if not any(type(leaf) is int for leaf in jax.tree.leaves(system.args)):
            raise
        tracer = _Tracer(system, traced_scalars=(float, complex))
        traced = tracer.trace_all(functions)
    parts = jax.tree.leaves(system.args, is_leaf=lambda x: isinstance(x, Solution))
    is_padded = [isinstance(part, Solution) for part in parts for _ in jax.tree.leaves(part)]
    known_mass = tracer.known_mass
    model = TracedModel(
        state=system.state,
        observed=tracer.observed,
        functions=tuple((name, function) for name, (function, _) in traced.items()),
        events=tuple(map(_shape_of_event, system.events)),
        mass=None if known_mass is None else known_mass.tobytes(),
        nonnegative=nonnegative,
        finds_switches=finds_switches,
        padded=tuple(position for position, index in enumerate(tracer.arrays) if is_padded[index]),
        calculus=system.noise.calculus if isinstance(system.noise, Noise) else None,
    )
    return model, list(tracer.arrays.values()), {name: closure for name, (_, closure) in traced.items()}


def _named_functions(system: UserSystem) -> dict[str, UserFunction]:
    """Return f, and those of `observe` and the events' functions that were given, by their names in a model."""
    functions = {"f": system.f, "observe": system.observe}
    for index, event in enumerate(system.events):
        functions |= {f"condition {index}": event.condition, f"reset {index}": event.reset}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "f"):
            raise TypeError(f"{name} must be a function of (t, y, args); got {function!r}.")
    return {name: function for name, function in functions.items() if function is not None}


def _shape_of_event(event: Event) -> EventShape:
    return EventShape(
        direction=int(event.direction),
        terminal=bool(event.terminal),
        keep=event.keep or (1 if event.terminal else _DEFAULT_KEEP),
        level_triggered=isinstance(event, Level),
        is_steady_state=isinstance(event, SteadyState),
        resets_at_start=isinstance(event, Standing),
    )


class _Tracer:
    """Traces a user's functions as functions of the time, the flat state, and the arrays in args.

    Attributes:
        state: The layout of y.
        observed: The layout of what is saved. Tracing `observe` sets it.
        known_mass: The mass matrix, if it is constant and known now. Tracing a mass that is a function sets it.
        leaves: All the leaves of args.
        tree: The structure of args.
        arrays: The leaves that are traced, by their positions. These are the arrays, and the Python numbers whose types
            are among the `traced_scalars`. The other leaves are built into the code.
    """

    def __init__(self, system: UserSystem, traced_scalars: tuple[type, ...]) -> None:
        def is_array(leaf: object) -> bool:
            is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
            return is_numeric or isinstance(leaf, jax.Array) or type(leaf) in traced_scalars

        self.system = system
        self.state = system.state
        self.observed = system.state
        self.known_mass = system.mass if isinstance(system.mass, np.ndarray) else None
        self.leaves, self.tree = jax.tree.flatten(system.args)
        self.arrays = {index: leaf for index, leaf in enumerate(self.leaves) if is_array(leaf)}

    def trace_all(self, functions: dict[str, UserFunction]) -> dict[str, tuple[Traced, Closure]]:
        """Trace some functions; and those that the mass matrix, the noise and the doses call for."""
        system = self.system
        if callable(system.mass):
            functions = functions | self._with_constant_mass(functions["f"], system.mass)
        f = functions["f"]
        with_margins = {f"condition {k}" for k, event in enumerate(system.events) if isinstance(event, Standing)}
        traced = {
            name: self._trace(name, function, has_margins=name in with_margins) for name, function in functions.items()
        }
        if self.known_mass is not None:
            traced |= self._with_reduced_index(f, *traced["f"], self.known_mass)
        if isinstance(system.noise, Noise):
            traced |= self._with_noise(f, system.noise)
        if system.doses is not None:
            traced["dose"] = self._trace_dose(system.doses)
        return traced

    def _with_reduced_index(
        self, f: UserFunction, traced: Traced, closure: Closure, mass: np.ndarray
    ) -> dict[str, tuple[Traced, Closure]]:
        """For a DAE of index 2 or 3, trace the f of index 1 that replaces it, and its projection."""
        reduction = find_reduction(traced, closure, list(self.arrays.values()), mass)
        if reduction is None:
            return {}
        return {
            # A jump in a constraint vanishes from its derivative, so the constraints go along for it to be found.
            "f": self._trace("f", self._derived(reduction.field, f=f), gives_pair=True),
            "projection": self._trace("projection", self._derived(reduction.projected, f=f)),
        }

    def _trace_dose(self, doses: Doses) -> tuple[Traced, Closure]:
        """Trace the function that applies one dose."""
        apply = doses.apply or self._add
        amount = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), doses.amounts)
        return self._trace("dose", lambda t, y, args, amount: apply(t, y, amount, args), amount)

    def _with_noise(self, f: UserFunction, noise: Noise) -> dict[str, tuple[Traced, Closure]]:
        """Trace g on a flat dw. It also goes along with f, so that its switches are found with those of f."""
        dtype = self.state.dtype
        if noise.shape is None:
            sources = replace(self.state, is_complex=(False,) * len(self.state.shapes))
        else:
            sources = Layout.of(jax.ShapeDtypeStruct(_shape_of_dw(noise.shape), dtype), dtype)
        count = sum(sources.sizes)

        def g(t: Array, y: Any, args: Any, dw: Array) -> Any:
            return noise.g(t, y, args, sources.unpack(dw))

        def both(t: Array, y: Any, args: Any) -> tuple[Any, Any]:
            return f(t, y, args), g(t, y, args, jnp.cos(jnp.arange(count, dtype=dtype)))

        return {
            "noise": self._trace("noise", g, jax.ShapeDtypeStruct((count,), dtype)),
            "f": self._trace("f", both, gives_pair=True),
        }

    def _with_constant_mass(self, f: UserFunction, mass: UserFunction) -> dict[str, UserFunction]:
        """Turn M(t, y) y' = f into a system with a constant `known_mass` or none, and return its functions."""
        with jax.ensure_compile_time_eval():
            y0 = self.state.pack(self.system.y0)
        traced, closure = self._trace("mass", mass)
        structure = MassStructure.of(sample(traced, closure, list(self.arrays.values()), self.system.span, y0))
        self.known_mass = structure.constant_mass(self.state.dtype)
        rules = {"f": structure.field} | ({"settling": structure.settling} if structure.coupling is None else {})
        return {name: self._derived(rule, f=f, mass=mass) for name, rule in rules.items()}

    def _derived(self, rule: Callable[..., Array | tuple[Array, Array]], **functions: UserFunction) -> UserFunction:
        """Make a function of (t, y, args), like a user's, from a rule that works on flat states.

        The rule is given each of the `functions` as a function of (t, flat y), and then t and the flat y.
        """

        def derived(t: Array, y: Any, args: Any) -> Any:
            def flat(name: str, t: Array, y: Array) -> Array:
                return self._packed(name, functions[name](t, self.state.unpack(y), args))

            results = rule(*(with_safe_slopes(partial(flat, name)) for name in functions), t, self.state.pack(y))
            return jax.tree.map(self.state.unpack, results)

        return derived

    def _add(self, t: Array, y: Any, amount: Any, args: Any) -> Any:
        """Apply a dose in the default way."""
        return self.state.unpack(self.state.pack(y) + self.state.pack_result("Each of the doses' amounts", amount))

    def _trace(
        self, name: str, function: Callable[..., Any], *more: Any, gives_pair: bool = False, has_margins: bool = False
    ) -> tuple[Traced, Closure]:
        """Trace one function. If JAX cannot, say how to write it so that it can.

        Args:
            name: Its name in the model.
            function: A function of (t, y, args, *more).
            *more: The shapes of its further arguments.
            gives_pair: Whether it returns two states. The second is there only for its switches to be found.
            has_margins: Whether it is the condition of a `Standing` event, which returns three arrays.
        """

        def flat(t: Array, y: Array, arrays: list[Any], *more: Any) -> list[Array]:
            args = jax.tree.unflatten(self.tree, replaced(self.leaves, self.arrays, arrays))
            result = function(t, self.state.unpack(y), args, *more)
            if has_margins:
                return list(result)
            return [self._packed(name, part) for part in (result if gives_pair else [result])]

        t = jax.ShapeDtypeStruct((), self.state.dtype)
        y = jax.ShapeDtypeStruct((sum(self.state.sizes),), self.state.dtype)
        try:
            return trace(flat, t, y, list(self.arrays.values()), *more)
        except _LEAVES_JAX as error:
            raise TypeError(_untraceable(name)) from error
        except ValueError as error:
            if isinstance(error.__cause__, _LEAVES_JAX):  # NumPy wraps the error on `out[i] = value`.
                raise TypeError(_untraceable(name)) from error
            raise
        except TypeError as error:
            if name == "noise":
                error.add_note(
                    "jaxode calls the noise's g with four arguments, (t, y, args, dw). "
                    "dw is shaped like y0, unless the Noise has a shape."
                )
            elif "positional argument" in str(error):
                error.add_note(f"jaxode calls {name} with three arguments, (t, y, args), even if args is None.")
            raise

    def _packed(self, name: str, result: Any) -> Array:
        """Check what one of the functions has returned, and make it one array of the state's dtype."""
        if name == "observe":
            result = as_arrays("What observe returns", result)
            self.observed = Layout.of(result, self.state.dtype)
            return self.observed.pack(result)
        if name == "f" and isinstance(self.system.noise, Reactions):
            return jnp.atleast_1d(jnp.asarray(as_array("What rates returns", result), self.state.dtype))
        if name == "mass":
            result = as_array("What mass returns", result)
            size = sum(self.state.sizes)
            shape = (size, size)
            if result.shape != shape:
                raise ValueError(f"mass must return shape {shape}, a row for each entry of y0; got {result.shape}.")
            return jnp.asarray(result, self.state.dtype)
        if not name.startswith("condition"):
            return self.state.pack_result(f"What {name} returns", result)
        if np.shape(result) != () or jnp.result_type(result).kind not in "fi":
            kind = f"{show(result)} of {jnp.result_type(*jax.tree.leaves(result))}"
            raise ValueError(
                f"An event's condition must return one real number that changes sign, such as y[0] - 1; got {kind}."
            )
        return jnp.asarray(result, self.state.dtype)


def _shape_of_dw(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """Check the `shape` of a `Noise`."""
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, int | np.integer) and length > 0 for length in lengths):
        raise ValueError(f"The noise's shape must be that of dw, such as 2 or (2, 3); got {shape!r}.")
    return lengths


def _untraceable(name: str) -> str:
    return (
        f"JAX cannot trace {name}, because it needs the values of its arguments. Use jax.numpy in place of numpy "
        "and math, jnp.where in place of `if`, and jnp.array([...]) in place of filling an array."
    )
