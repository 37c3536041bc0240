"""Trace the functions of a call against its state and args, and check what they return."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.algebra.field import Scalar
from jaxode.core.layout import Layout, as_array, as_arrays, is_traced, show
from jaxode.core.lists import replaced
from jaxode.core.types import UserFunction
from jaxode.events import Doses, Event, Level, Standing, SteadyState
from jaxode.frontend.index import find_reduction
from jaxode.frontend.mass_samples import sample
from jaxode.frontend.model import EventShape, TracedModel
from jaxode.frontend.tracing import Traced, trace
from jaxode.frontend.varying_mass import MassStructure
from jaxode.jaxprs.private import Constant
from jaxode.noise import Noise, Reactions
from jaxode.solution import Solution

_NEEDS_A_VALUE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, IndexError)
_LEAVES_JAX = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def check_events(events: Event | Sequence[Event] | None) -> tuple[Event, ...]:
    """Accept None, one event or a sequence of them."""
    events = () if events is None else (events,) if isinstance(events, Event) else events
    if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
        raise TypeError(f"events must be a sequence of jaxode.Event(condition, ...); got {events!r}.")
    return tuple(events)


def trace_model(
    state: Layout,
    y0: Any,
    args: Any,
    f: UserFunction,
    observe: UserFunction | None,
    events: tuple[Event, ...],
    doses: Doses | None,
    mass: Any,
    nonnegative: tuple[bool, ...] | None,
    finds_switches: bool,
    span: tuple[Scalar, Scalar],
    noise: Noise | Reactions | None = None,
) -> tuple[TracedModel, list[Any], dict[str, list[Any]]]:
    """Return the model, the arrays in args, and the arrays that each function closes over.

    Python integers in args are traced like arrays, so that changing one compiles nothing, unless the
    functions turn out to need their values, as a length or a loop count.
    """
    functions = {"f": f, "observe": observe}
    for index, event in enumerate(events):
        functions |= {f"condition {index}": event.condition, f"reset {index}": event.reset}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "f"):
            raise TypeError(f"{name} must be a function of (t, y, args); got {function!r}.")
    with_margins = {f"condition {index}" for index, event in enumerate(events) if isinstance(event, Standing)}
    try:
        tracer = _Tracer(state, span, y0, mass, args, (int, float, complex), noise)
        traced = tracer.trace_all(functions, doses, with_margins)
    except _NEEDS_A_VALUE:
        if not any(type(leaf) is int for leaf in jax.tree.leaves(args)):
            raise
        tracer = _Tracer(state, span, y0, mass, args, (float, complex), noise)
        traced = tracer.trace_all(functions, doses, with_margins)
    shapes = (
        EventShape(
            direction=int(e.direction),
            terminal=bool(e.terminal),
            keep=e.keep or (1 if e.terminal else 16),
            level_triggered=isinstance(e, Level),
            is_steady_state=isinstance(e, SteadyState),
            resets_at_start=isinstance(e, Standing),
        )
        for e in events
    )
    parts = jax.tree.leaves(args, is_leaf=lambda x: isinstance(x, Solution))
    is_padded = [isinstance(part, Solution) for part in parts for _ in jax.tree.leaves(part)]
    model = TracedModel(
        state=state,
        observed=tracer.observed,
        functions=tuple((name, function) for name, (function, _) in traced.items()),
        events=tuple(shapes),
        mass=None if tracer.mass is None or is_traced(tracer.mass) else tracer.mass.tobytes(),
        nonnegative=nonnegative,
        finds_switches=finds_switches,
        padded=tuple(position for position, index in enumerate(tracer.arrays) if is_padded[index]),
        calculus=noise.calculus if isinstance(noise, Noise) else None,
    )
    return model, list(tracer.arrays.values()), {name: closure for name, (_, closure) in traced.items()}


class _Tracer:
    def __init__(
        self,
        state: Layout,
        span: tuple[Scalar, Scalar],
        y0: Any,
        mass: Any,
        args: Any,
        scalars: tuple[type, ...],
        noise: Noise | Reactions | None,
    ) -> None:
        def is_array(leaf: object) -> bool:
            numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
            return numeric or isinstance(leaf, jax.Array) or type(leaf) in scalars

        self.state = self.observed = state
        self.span = span
        self.y0 = y0
        self.mass = mass
        self.noise = noise
        self.leaves, self.tree = jax.tree.flatten(args)
        self.arrays = {index: leaf for index, leaf in enumerate(self.leaves) if is_array(leaf)}

    def trace_all(self, functions: dict[str, Any], doses: Doses | None, with_margins: set[str]) -> dict[str, Any]:
        if callable(self.mass):
            functions = functions | self._with_constant_mass(functions["f"])
        f = functions["f"]
        traced = {
            name: self._trace(name, g, has_margins=name in with_margins)
            for name, g in functions.items()
            if g is not None
        }
        is_known = self.mass is not None and not is_traced(self.mass)
        if is_known and (
            reduction := find_reduction(traced["f"][0], traced["f"][1], list(self.arrays.values()), self.mass)
        ):
            # A jump in a constraint vanishes from its derivative, so the constraints go along for it to be found.
            traced["f"] = self._trace("f", self._derived(reduction.field, f=f), gives_pair=True)
            traced["projection"] = self._trace("projection", self._derived(reduction.projected, f=f))
        if isinstance(self.noise, Noise):
            traced |= self._with_noise(f, self.noise)
        if doses is not None:
            apply = doses.apply or self._add
            amount = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], jnp.result_type(x)), doses.amounts)
            traced["dose"] = self._trace("dose", lambda t, y, args, amount: apply(t, y, amount, args), amount)
        return traced

    def _with_noise(self, f: UserFunction, noise: Noise) -> dict[str, tuple[Traced, list[Constant]]]:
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

    def _with_constant_mass(self, f: UserFunction) -> dict[str, UserFunction]:
        """Replace the function `self.mass` by a matrix or None, and return the functions that go with that."""
        with jax.ensure_compile_time_eval():
            y0 = self.state.pack(self.y0)
        mass = self.mass
        traced, closure = self._trace("mass", mass)
        structure = MassStructure.of(sample(traced, closure, list(self.arrays.values()), self.span, y0))
        self.mass = structure.constant_mass(self.state.dtype)
        rules = {"f": structure.field} | ({"settling": structure.settling} if structure.coupling is None else {})
        return {name: self._derived(rule, f=f, mass=mass) for name, rule in rules.items()}

    def _derived(self, rule: Callable[..., Array | tuple[Array, Array]], **functions: UserFunction) -> UserFunction:
        """Make a function like a user's from a rule that takes flat versions of some, and then t and the flat y."""

        def derived(t: Array, y: Any, args: Any) -> Any:
            def flat(name: str, t: Array, y: Array) -> Array:
                return self._packed(name, functions[name](t, self.state.unpack(y), args))

            results = rule(*(partial(flat, name) for name in functions), t, self.state.pack(y))
            return jax.tree.map(self.state.unpack, results)

        return derived

    def _add(self, t: Array, y: Any, amount: Any, args: Any) -> Any:
        return self.state.unpack(self.state.pack(y) + self.state.pack_result("Each of the doses' amounts", amount))

    def _trace(
        self, name: str, function: Callable[..., Any], *more: Any, gives_pair: bool = False, has_margins: bool = False
    ) -> Any:

        def flat(t: Array, y: Any, arrays: list[Any], *more: Any) -> Any:
            args = jax.tree.unflatten(self.tree, replaced(self.leaves, self.arrays, arrays))
            result = function(t, self.state.unpack(y), args, *more)
            if has_margins:
                return list(result)
            return [self._packed(name, part) for part in (result if gives_pair else [result])]

        t, y = (jax.ShapeDtypeStruct(shape, self.state.dtype) for shape in ((), (sum(self.state.sizes),)))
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

    def _packed(self, name: str, result: Any) -> Any:
        if name == "observe":
            result = as_arrays("What observe returns", result)
            self.observed = Layout.of(result, self.state.dtype)
            return self.observed.pack(result)
        if name == "f" and isinstance(self.noise, Reactions):
            return jnp.atleast_1d(jnp.asarray(as_array("What rates returns", result), self.state.dtype))
        if name == "mass":
            if np.shape(result := as_array("What mass returns", result)) != (shape := 2 * (sum(self.state.sizes),)):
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
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, int | np.integer) and length > 0 for length in lengths):
        raise ValueError(f"The noise's shape must be that of dw, such as 2 or (2, 3); got {shape!r}.")
    return lengths


def _untraceable(name: str) -> str:
    return (
        f"JAX cannot trace {name}, because it needs the values of its arguments. Use jax.numpy in place of numpy "
        "and math, jnp.where in place of `if`, and jnp.array([...]) in place of filling an array."
    )
