"""Read coefficients, from the package's data or from a user, and check them."""

import json
from fractions import Fraction
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from jaxode.algebra.trees import HIGHEST_ORDER, describe, first_failure, stage_weights, vertices

Row = tuple[float, ...]
Rows = tuple[Row, ...]

ROUNDING = 1e-10  # How far rounded coefficients may miss a condition that exact ones would meet.


def numbers(name: str, value: Any) -> Any:
    """Convert nested sequences of numbers, or of fractions such as "1/3", to nested tuples of floats.

    `value` is a user's, of any depth, and may be None. `name` is what an error message calls it.
    """
    if value is None:
        return None
    if isinstance(value, list | tuple) or np.ndim(value):
        return tuple(numbers(name, item) for item in value)
    try:
        return float(Fraction(value if isinstance(value, str | Fraction) else float(value)))
    except (TypeError, ValueError, OverflowError, ZeroDivisionError):
        raise ValueError(f"{name} must hold finite real numbers; got {value!r}.") from None


def normalise(method: object, *names: str) -> None:
    """Replace the named fields of a frozen method by tuples of floats, which makes it hashable."""
    for name in names:
        object.__setattr__(method, name, numbers(name, getattr(method, name)))


@cache
def load(family: str) -> dict[str, dict[str, Any]]:
    """Return the coefficients of a family's methods, by name."""
    methods = json.loads(files(__package__).joinpath("data", f"{family}.json").read_text())
    return {name: {key: numbers(key, value) for key, value in data.items()} for name, data in methods.items()}


def square(rows: Rows, size: int | None = None) -> np.ndarray:
    """Return rows as a square matrix, filling short ones with zeros."""
    size = size or len(rows)
    return np.array([[*row, *[0.0] * (size - len(row))] for row in rows])


def checked_order(a: Rows, b: Row, c: Row | None, claimed: int | None) -> int:
    """Return the order of a Butcher tableau, or refuse it with the condition that it fails.

    Args:
        a: The rows of the matrix. Its shape is checked here, as are those of b and c.
        b: The weights.
        c: The nodes, or None.
        claimed: The least order that it must have; None asks only for order 1.
    """
    stages = len(b) if isinstance(b, tuple) and np.ndim(b) == 1 else 0
    if not stages or not isinstance(a, tuple) or len(a) != stages:
        raise ValueError(f"The tableau needs a row of a for each weight in b; got a = {a} and b = {b}.")
    if any(not isinstance(row, tuple) or len(row) > stages for row in a):
        raise ValueError(f"Each row of a must be a sequence of at most {stages} numbers; got {a}.")
    matrix = square(a)
    if c is not None and (np.shape(c) != (stages,) or not np.allclose(matrix.sum(1), c, rtol=0, atol=ROUNDING)):
        raise ValueError(f"The tableau fails c = row sums of a: c is {c}, and the sums are {matrix.sum(1)}.")
    weights = stage_weights(matrix)
    failure = first_failure(lambda tree: np.dot(b, weights(tree)))
    if failure is None:
        return claimed or HIGHEST_ORDER
    if vertices(failure) <= (claimed or 1):
        raise ValueError(
            f"The tableau does not have order {claimed or 1}: it fails {describe(failure)}, "
            f"where the left side is {np.dot(b, weights(failure)):.12g}."
        )
    return vertices(failure) - 1
