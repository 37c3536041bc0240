"""Digests that tell whether a store belongs to this sweep. They depend on what the user gave, not on jaxode's code."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import as_arrays
from jaxode.jaxprs.fingerprint import fingerprint
from jaxode.labels import path_name
from jaxode.noise import Noise, is_key
from jaxode.solution import Solution
from jaxode.sweeps.grid import Grid

_FREE_TO_CHANGE = ("backend", "sensitivity")  # The options that may differ when a sweep is resumed.


class SweepArguments(NamedTuple):
    """The arguments of `solve` that a sweep may vary. In one member's arguments, no leaf is `Varied` any longer.

    Attributes:
        t_span: The start and the end.
        y0: The initial state.
        args: What is passed on to f.
        options: The keyword arguments, by name.
    """

    t_span: Any
    y0: Any
    args: Any
    options: dict[str, Any]


def user_results(f: Callable[..., Any] | None, member: SweepArguments, t: Array, y: Any) -> list[Any]:
    """Evaluate f, and every function among a member's options."""
    events = jax.tree.leaves(member.options.get("events"))
    doses = member.options.get("doses")
    functions = [f, member.options.get("observe")]
    for event in events:
        functions += [event.condition, event.reset]
    results = [function(t, y, member.args) for function in functions if function is not None]
    if doses is not None and doses.apply is not None:
        amount = jax.tree.map(lambda x: jnp.asarray(x)[0], as_arrays("amounts", doses.amounts))
        results.append(doses.apply(t, y, amount, member.args))
    if isinstance(noise := member.options.get("noise"), Noise):
        dw = y if noise.shape is None else jnp.ones(noise.shape, t.dtype)
        results.append(noise.g(t, y, member.args, jax.tree.map(jnp.real, dw)))
    return results


def identify(
    arguments: SweepArguments,
    grid: Grid,
    reduce: Callable[[Solution], Any] | None,
    solution: Solution,
    functions: Callable[[SweepArguments, Array, Any], list[Any]],
    origin: Sequence[object] = (),
) -> dict[str, str]:
    """Return a digest of each of the "inputs", the "options" and the "model".

    Args:
        arguments: The sweep's arguments.
        grid: The grid that they span.
        reduce: The user's function of one member's solution, or None.
        solution: The shapes of one member's solution, before `reduce`.
        functions: From one member's arguments, a time and a state, evaluates the user's functions. The trace of this
            stands for the model.
        origin: Whatever else the model is made from.
    """

    def call(values: list[Array]) -> list[Any]:
        """Evaluate the user's functions at t = 0 and y0, given one member's value of each varied leaf."""
        member = grid.member(values)
        if member.y0 is None:
            y = jax.tree.map(jnp.zeros_like, solution.y)
        else:
            y = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), as_arrays("y0", member.y0), solution.y)
        return functions(member, jnp.zeros((), solution.t.dtype), y)

    traced = jax.make_jaxpr(call)(grid.member_shapes())
    model = [fingerprint(traced, names=set()), str(solution.t.dtype), *origin]
    if reduce is not None:
        # The inputs of `reduce` go by name, so that the parts of a solution which it does not use do not count.
        closed, result = jax.make_jaxpr(lambda solution: reduce(solution), return_shape=True)(solution)
        model += [fingerprint(closed, names=set(), labels=_leaf_names(solution)), _leaf_names(result)]
    inputs = arguments.t_span, arguments.y0, arguments.args
    options = {name: value for name, value in arguments.options.items() if name not in _FREE_TO_CHANGE}
    return {"inputs": _digest(inputs), "options": _digest(options), "model": _digest(model)}


def _leaf_names(tree: Any) -> list[str]:
    return [path_name(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _digest(value: object) -> str:
    return hashlib.sha256(_canonical_text(value).encode()).hexdigest()


def _canonical_text(value: Any) -> str:
    """Return a text for a value that is the same in every process. Stores keep digests of it, so its form is fixed."""
    if isinstance(value, dict):
        return _canonical_text(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, tuple | list):
        return f"({','.join(map(_canonical_text, value))})"
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if is_key(value):
        return _canonical_text(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _canonical_text(fingerprint(value, names=set()))
    if isinstance(value, jax.core.ShapedArray):
        return f"{value.dtype}{value.shape}"
    if is_dataclass(value) and not isinstance(value, type):
        # A field that a solve fills in for itself is no part of what the user gave.
        given = [getattr(value, field.name) for field in fields(value) if not field.metadata.get("set_by_solve")]
        return type(value).__name__ + _canonical_text(given)
    if callable(value):  # What a function computes is in the model's trace.
        return "function"
    leaves = jax.tree.leaves(value)
    if leaves and leaves[0] is not value:  # A pytree of some other kind.
        return _canonical_text(leaves)
    return re.sub(r"0x[0-9a-f]+", "", repr(value))  # An address differs from process to process.
