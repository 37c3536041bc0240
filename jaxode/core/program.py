"""The contract between the driver and the back ends."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import PyTreeDef

Shapes = tuple[PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]]


class Program(NamedTuple):
    """The work of one member, as pure JAX functions of its inputs and of a state.

    A back end calls `start`, then `advance` for as long as `running` holds, then `finish`.

    Attributes:
        had_phases: Hints that a member took one branch early on and another later, so that it pays to start its
            like together.
        matrix_bytes: What a member's dense matrices take on XLA, which the size of its state may not show.
        length: The length of the vectors that its steps combine.
        registers: How many SIMD registers of members to run side by side; or None to judge by its code.
    """

    start: Callable[[Any], Any]
    running: Callable[[Any], Array]
    advance: Callable[[Any, Any], Any]
    finish: Callable[[Any, Any], Any]
    had_phases: Callable[[Any], Array | bool] = lambda state: False
    matrix_bytes: int = 0
    length: int = 1
    registers: int | None = None


class Target(Enum):
    """What will compile a program."""

    CPU = "the kernel, with a member in each SIMD lane"
    CUDA = "the kernel, with a member in each thread"
    XLA = "XLA, for a CPU"
    ACCELERATOR = "XLA, for a GPU or a TPU"

    @property
    def is_kernel(self) -> bool:
        """Whether it is our own compiler."""
        return self in (Target.CPU, Target.CUDA)


def shapes_key(tree: Any) -> Shapes:
    """Reduce a pytree of arrays to a hashable record of its shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
