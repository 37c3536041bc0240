"""Arrays that are read or written by index, rather than held as separate scalars."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Memory:
    """An array in row-major order. A complex element takes two cells, of which the real part is the first."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def cells(self) -> int:
        """The number of real scalars."""
        return self.size * (2 if self.dtype.kind == "c" else 1)

    @property
    def cell_dtype(self) -> np.dtype:
        """The dtype of those real scalars."""
        return real_dtype(self.dtype)


@dataclass(eq=False)
class Table(Memory):
    """An array of constants, which are the same for every member."""

    values: np.ndarray

    def cell(self, position: int) -> np.generic:
        """Return one real scalar."""
        return self.values.reshape(-1).view(self.cell_dtype)[position]


@dataclass(eq=False)
class Input(Memory):
    """One of the kernel's operands.

    Attributes:
        position: Its number among the program's inputs.
        is_shared: Whether it is promised to be the same for every member.
    """

    position: int
    is_shared: bool = False


@dataclass(eq=False)
class Rows(Memory):
    """Each member's own memory, which is written in place.

    Attributes:
        output: Its number among the kernel's results, or None if it is scratch.
    """

    output: int | None = None


@dataclass(eq=False)
class Vector(Memory):
    """Working memory that all lanes go through together, so the lanes of each cell lie side by side.

    Attributes:
        is_fixed: It depends on the inputs alone, and is written once, when a member starts.
        is_argument: It stands for what a function's caller passes, and is only read.
    """

    is_fixed: bool = False
    is_argument: bool = False


def real_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype of a complex number's real and imaginary parts. Any other dtype is returned as it is."""
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype
