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


class SweepArguments(NamedTuple):
    """The arguments of `solve` that a sweep may vary."""

    t_span: Any
    y0: Any
    args: Any
    options: dict[str, Any]


def user_results(f: Callable[..., Any] | None, member: SweepArguments, t: Array, y: Any) -> list[Any]:
    """Evaluate f, and every function among a member's options."""
    events = jax.tree.leaves(member.options.get("events"))
    doses = member.options.get("doses")
    functions = [f, member.options.get("observe"), *(g for event in events for g in (event.condition, event.reset))]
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
    """Return a digest of each of the model, the inputs and the options.

    `functions` evaluates the user's functions for one member. `origin` is whatever else the model is made from.
    """

    def call(values: list[Array]) -> list[Any]:
        member = grid.member(values)
        if member.y0 is None:
            y = jax.tree.map(jnp.zeros_like, solution.y)
        else:
            y = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), as_arrays("y0", member.y0), solution.y)
        return functions(member, jnp.zeros((), solution.t.dtype), y)

    model = [fingerprint(jax.make_jaxpr(call)(grid.member_shapes()), set()), str(solution.t.dtype), *origin]
    if reduce is not None:
        names = [path_name(path) for path, _ in jax.tree.leaves_with_path(solution)]
        closed, result = jax.make_jaxpr(lambda solution: reduce(solution), return_shape=True)(solution)
        model += [fingerprint(closed, set(), names), [path_name(path) for path, _ in jax.tree.leaves_with_path(result)]]
    options = {name: value for name, value in arguments.options.items() if name not in ("backend", "sensitivity")}
    return {"inputs": _digest(arguments[:3]), "options": _digest(options), "model": _digest(model)}


def _digest(value: object) -> str:
    return hashlib.sha256(_spell(value).encode()).hexdigest()


def _spell(value: Any) -> str:
    """Write a value out the same way in every process."""
    if isinstance(value, dict):
        return _spell(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, tuple | list):
        return f"({','.join(map(_spell, value))})"
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    if is_key(value):
        return _spell(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _spell(fingerprint(value, set()))
    if isinstance(value, jax.core.ShapedArray):
        return f"{value.dtype}{value.shape}"
    if is_dataclass(value) and not isinstance(value, type):
        return type(value).__name__ + _spell([getattr(value, field.name) for field in fields(value)])
    if callable(value):  # What a function computes is in the model's trace.
        return "function"
    leaves = jax.tree.leaves(value)
    return re.sub(r"0x[0-9a-f]+", "", repr(value)) if not leaves or leaves[0] is value else _spell(leaves)
