"""The contract between the driver and the back ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array


class Program(NamedTuple):
    """The work of one member, as pure JAX functions of its inputs and of a state.

    A back end calls `start`, then `advance` for as long as `running` holds, then `finish`. `had_phases`
    hints that a member took one branch early on and another later, so that it pays to start its like together.
    `matrix_bytes` is what a member's dense matrices take, which the size of its state may not show.
    """

    start: Callable[[Any], Any]
    running: Callable[[Any], Array]
    advance: Callable[[Any, Any], Any]
    finish: Callable[[Any, Any], Any]
    had_phases: Callable[[Any], Any] = lambda state: False
    matrix_bytes: int = 0


class Target(NamedTuple):
    """What a program is being built for.

    Attributes:
        is_kernel: Whether the kernel will compile it, rather than XLA.
        is_rolled: Whether that kernel loops over long arrays, rather than writing out every operation.
        run: Applies a function to a pytree of arrays. From within XLA on a CPU, it does so in a rolled kernel.
    """

    is_kernel: bool
    is_rolled: bool
    run: Callable[[Callable[[Any], Any], Any], Any]


def shapes_key(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """Reduce a pytree of arrays to a hashable record of its shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
