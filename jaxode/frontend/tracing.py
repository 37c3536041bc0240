"""Trace users' functions, so that equal computations share compiled code and none can go stale.

A function is traced on every call, which is quick. Compiled code is then looked up by what the trace
computes, never by which Python object made it.
"""

from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxode.core.layout import is_traced
from jaxode.core.lists import replaced
from jaxode.jaxprs.extremes import evaluate_with_safe_slopes
from jaxode.jaxprs.fingerprint import fingerprint
from jaxode.jaxprs.interpreter import all_equations, inner_jaxprs
from jaxode.jaxprs.private import (
    CUSTOM_DERIVATIVES,
    WITHOUT_JVP,
    AnyJaxpr,
    Constant,
    evaluate_jaxpr,
    full_precision,
    open_jaxpr,
    shape_of,
    untyped_axes,
    with_own_constants,
)

Flat = Callable[[jax.Array, jax.Array], jax.Array]  # A function of the time and the flat state.

_LARGEST_BUILT_IN = 2**25  # Entries. A built-in array is hashed on every call, and copied into the code.
_SPARSE = 0.25  # The share of zeros from which a matrix has a pattern worth knowing.
_SMALL_MATRIX = 100  # Entries. Building in the values of so few would save next to nothing.


@dataclass(frozen=True, eq=False, repr=False)
class Traced:
    """A function whose closed-over arrays have become its first argument. Equal ones compute the same.

    Attributes:
        key: The fingerprint of its trace; and, if it holds custom derivative rules, that of its derivative.
        has_jvp: Whether it can be differentiated forwards.
        jaxpr: The trace.
        borrowed: The NumPy arrays that its custom derivative rules refer to, each with the bytes that it had. They
            cannot be copied, so once one has been edited this function equals no other.
        closure_length: How many arrays it closes over.
    """

    key: tuple[Hashable, ...]
    has_jvp: bool
    jaxpr: AnyJaxpr = field(compare=False)
    borrowed: tuple[tuple[np.ndarray, bytes], ...] = field(compare=False, default=())
    closure_length: int = field(compare=False, default=0)

    @property
    def has_own_rules(self) -> bool:
        """Whether it holds a custom derivative rule, of which `key` covers only the first order."""
        return len(self.key) > 1

    def __call__(self, closure: Any, *args: Any) -> list[jax.Array]:
        """Evaluate the function, and list the leaves of its result."""
        return evaluate_with_safe_slopes(self.jaxpr, *closure, *jax.tree.leaves(args))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Traced) or (self.key, self.closure_length) != (other.key, other.closure_length):
            return False
        return all(array.tobytes() == contents for array, contents in (*self.borrowed, *other.borrowed))


def trace(function: Callable[..., Any], *args: Any, differentiated: bool = True) -> tuple[Traced, list[Constant]]:
    """Trace a function. Return it, and the arrays that it closes over.

    If it will be `differentiated`, its custom derivative rules are part of what it computes.
    """
    shapes = jax.tree.map(lambda x: x if isinstance(x, jax.ShapeDtypeStruct) else shape_of(jax.typeof(x)), args)
    with untyped_axes(), full_precision():
        closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)  # The lambda keeps JAX from reusing a trace.
        constants = dict(enumerate(open_jaxpr(closed)[1]))
        plain = [index for index, value in constants.items() if not _is_structural(value)]
        sparse = {index: np.asarray(x) for index, x in constants.items() if index not in plain and _is_real(x)}
        varying = _varying(closed, sparse)
        positions = sorted([*plain, *varying])
        traced = _with_inputs(closed, positions, varying, differentiated)
        traced = _detached(replace(traced, closure_length=len(positions)))
        return traced, [constants[index] for index in positions]


@lru_cache(maxsize=256)
def _detached(traced: Traced) -> Traced:
    """Return an equal function with its own copies of NumPy arrays. It will be traced again, perhaps much later."""
    return replace(traced, jaxpr=with_own_constants(traced.jaxpr))


def _is_real(value: Constant) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _is_structural(value: Constant) -> bool:
    """Indices, masks and sparse matrices are built into the code, where they shape the Jacobian's pattern."""
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended) or value.size > _LARGEST_BUILT_IN:
        return False
    if not _is_real(value):
        return True
    return value.ndim > 1 and value.size > 0 and bool(np.sum(np.asarray(value) == 0) >= _SPARSE * value.size)


def _varying(closed: AnyJaxpr, matrices: dict[int, np.ndarray]) -> set[int]:
    """Pick the sparse matrices of which only the zeros are built in, since their other entries may change.

    A small one with fractions in it is taken to hold rates. Any other may be stoichiometry, whose ones cost nothing
    once they are built in; so it is picked only after the same function has been seen with other values in it.
    """
    varying = {index for index, x in matrices.items() if x.size <= _SMALL_MATRIX and np.any(x != np.round(x))}
    if len(varying) < len(matrices):
        patterns = tuple((x != 0).tobytes() for x in matrices.values())
        history = _history(hash((fingerprint(closed, set(), has_constants=False), patterns)))
        for index, matrix in matrices.items():
            values = hash(matrix.tobytes())
            if history.first_values.setdefault(index, values) != values:
                history.changed.add(index)
        varying |= history.changed & matrices.keys()
    return varying


class _MatrixHistory(NamedTuple):
    """What has been seen of the sparse matrices in one function, by their positions among its constants.

    Attributes:
        first_values: A hash of the values that each had when the function was first traced.
        changed: Those that have had other values since.
    """

    first_values: dict[int, int]
    changed: set[int]


@lru_cache(maxsize=256)
def _history(function: int) -> _MatrixHistory:
    """Return the history that is kept for the hash of a function. The caller adds to it."""
    return _MatrixHistory(first_values={}, changed=set())


def _with_inputs(closed: AnyJaxpr, positions: list[int], sparse: Collection[int], differentiated: bool) -> Traced:
    """Turn the constants at some positions into the first inputs. Those that are `sparse` keep their zeros."""
    jaxpr, constants = open_jaxpr(closed)
    shapes = [*(shape_of(jaxpr.constvars[index].aval) for index in positions), *map(shape_of, closed.in_avals)]

    def converted(*operands: jax.Array) -> list[jax.Array]:
        given = [
            jnp.where(np.asarray(constants[index]) != 0, x, 0) if index in sparse else x
            for index, x in zip(positions, operands, strict=False)
        ]
        return evaluate_jaxpr(closed, *operands[len(positions) :], constants=replaced(constants, positions, given))

    own = jax.make_jaxpr(converted)(*shapes) if positions else closed
    primitives: set[str] = set()  # The fingerprint fills this in.
    key = fingerprint(own, primitives)
    has_jvp = primitives.isdisjoint(WITHOUT_JVP)
    if not differentiated or primitives.isdisjoint(CUSTOM_DERIVATIVES):
        return Traced(key=(key,), has_jvp=has_jvp, jaxpr=own)
    if (derivative := _derivative(own, shapes)) is None:  # Then its rules cannot be compared, so it is never shared.
        return Traced(key=(key, object()), has_jvp=has_jvp, jaxpr=own)
    return Traced(
        key=(key, fingerprint(derivative, set())), has_jvp=has_jvp, jaxpr=own, borrowed=_arrays_in(derivative)
    )


def _derivative(closed: AnyJaxpr, shapes: list[jax.ShapeDtypeStruct]) -> AnyJaxpr | None:
    """Trace a function's reverse derivative, if it has one."""

    def pullback(*operands: jax.Array) -> tuple[jax.Array, ...]:
        results, backward = jax.vjp(lambda *operands: evaluate_jaxpr(closed, *operands), *operands)
        return backward(results)

    try:
        return jax.make_jaxpr(pullback)(*shapes)
    except (ValueError, TypeError, NotImplementedError):
        return None


def _arrays_in(closed: AnyJaxpr) -> tuple[tuple[np.ndarray, bytes], ...]:
    """List the NumPy arrays that a trace refers to at any depth, each with the bytes that it has now."""
    jaxprs = [closed, *(inner for equation in all_equations(closed) for inner in inner_jaxprs(equation))]
    return tuple((x, x.tobytes()) for jaxpr in jaxprs for x in open_jaxpr(jaxpr)[1] if isinstance(x, np.ndarray))
