"""Pack a pytree of real or complex arrays into one real vector, and back."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxode.core.types import AnyArray


def _is_list_of_numbers(value: object) -> bool:
    """Tell whether a value is a list of scalars, or nested lists of them, which a user means as one array."""

    def is_entry(item: object) -> bool:
        return (
            _is_list_of_numbers(item) or isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()
        )

    return isinstance(value, list) and bool(value) and all(map(is_entry, value))


def is_traced(value: Any) -> bool:
    """Tell whether any part of a value is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def array_module(value: Any) -> ModuleType:
    """Return `jax.numpy` if any part of a value is traced, and else NumPy, whose results are known at once."""
    return jnp if is_traced(value) else np


def as_array(name: str, value: Any) -> AnyArray:
    """Convert to an array of numbers, which stays in NumPy if it can: that keeps its value and precision."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Drop them with compressed(), or replace them with filled().")
    try:
        array = jnp.asarray(value) if is_traced(value) or isinstance(value, jax.Array) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be a number or an array of numbers; got {value!r}.")
    return array


def as_arrays(name: str, tree: Any) -> Any:
    """Convert the leaves of a state. A list of numbers is one array; Python numbers keep their weak type."""

    def convert(leaf: Any) -> Any:
        return leaf if isinstance(leaf, int | float | complex) else as_array(name, leaf)

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def float_dtype(tree: Any) -> np.dtype:
    """Return the real dtype in which to compute with the leaves of a tree. It is float32 at the least."""
    dtype = jnp.finfo(jnp.result_type(float, *jax.tree.leaves(tree))).dtype
    return np.promote_types(dtype if dtype.itemsize > 2 else np.float32, np.float32)


def show(tree: Any) -> str:
    """Describe a pytree by the shapes of its leaves."""
    return str(jax.tree.map(lambda leaf: f"array{np.shape(leaf)}", tree)).replace("'array", "array").replace(")'", ")")


@dataclass(frozen=True)
class Layout:
    """How a pytree lies in a vector: the real parts of its leaves, then the imaginary parts of the complex ones.

    Attributes:
        tree: The structure of the pytree.
        shapes: The shape of each leaf.
        is_complex: Whether each leaf is complex.
        dtype: The real dtype of the vector.
    """

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]
    dtype: np.dtype

    @staticmethod
    def of(tree: Any, dtype: np.dtype) -> "Layout":
        """Return the layout of a pytree of arrays."""
        leaves, structure = jax.tree.flatten(tree)
        is_complex = (jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating) for leaf in leaves)
        return Layout(
            tree=structure,
            shapes=tuple(getattr(leaf, "shape", ()) for leaf in leaves),
            is_complex=tuple(is_complex),
            dtype=dtype,
        )

    @property
    def sizes(self) -> list[int]:
        """The length of each part of the vector."""
        sizes = list(map(math.prod, self.shapes))
        return sizes + [size for size, flag in zip(sizes, self.is_complex, strict=True) if flag]

    def describe(self) -> str:
        """Describe the pytree, for an error message."""
        return show(self.tree.unflatten(jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes))

    def pack(self, tree: Any) -> Array:
        """Flatten a pytree that is known to match."""
        leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
        parts = [leaf.real for leaf in leaves]
        parts += [leaf.imag for leaf, is_complex in zip(leaves, self.is_complex, strict=True) if is_complex]
        return jnp.concatenate([part.astype(self.dtype) for part in parts] or [jnp.zeros(0, self.dtype)])

    def pack_result(self, name: str, tree: Any) -> Array:
        """Flatten what a user's function returned in place of a state, or say how it differs from one."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.tree.flatten_up_to(tree)]
        except (TypeError, ValueError):
            leaves = None
        if leaves is None or tuple(leaf.shape for leaf in leaves) != self.shapes:
            raise ValueError(f"{name} must be shaped like y0, which is {self.describe()}; got {show(tree)}.")
        if any(jnp.iscomplexobj(leaf) and not flag for leaf, flag in zip(leaves, self.is_complex, strict=True)):
            raise TypeError(f"{name} is complex where y0 is real. Make y0 complex.")
        return self.pack(leaves)

    def spread(self, name: str, value: Any) -> AnyArray:
        """Flatten an option that is shaped like the state, such as atol. A scalar stays a scalar."""
        value = as_arrays(name, value)
        xp = array_module(value)
        if len(jax.tree.leaves(value)) == 1 and np.ndim(scalar := jax.tree.leaves(value)[0]) == 0:
            return xp.asarray(scalar)
        try:
            given = zip(self.tree.flatten_up_to(value), self.shapes, strict=True)
            leaves = [xp.broadcast_to(xp.asarray(leaf), shape).ravel() for leaf, shape in given]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be a scalar or shaped like y0, which is {self.describe()}; got {show(value)}."
            ) from None
        return xp.concatenate(leaves + [x for x, flag in zip(leaves, self.is_complex, strict=True) if flag])

    def unpack(self, vector: Array) -> Any:
        """Rebuild the pytree from the last axis, keeping any axes before it."""
        ends = np.cumsum(self.sizes).tolist()
        parts = [vector[..., end - size : end] for size, end in zip(self.sizes, ends, strict=True)]
        imaginary = iter(parts[len(self.shapes) :])
        leaves = [
            lax.complex(part, next(imaginary)) if flag else part
            for part, flag in zip(parts, self.is_complex, strict=False)
        ]
        return self.tree.unflatten(
            x.reshape(vector.shape[:-1] + shape) for x, shape in zip(leaves, self.shapes, strict=True)
        )
