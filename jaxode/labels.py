"""Names and dimensions for the arrays in a solution, as xarray and the sweep store use them."""

import importlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True, eq=False)
class Labels:
    """What a sweep adds to its solution.

    Attributes:
        sizes: The length of each dim.
        coordinates: The dims and the values of each varied leaf.
        store: The path or URL of its store, if it has one.
        record: What that store says of itself.
        verify: Raises an error if the store has lost anything.
    """

    sizes: dict[str, int]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]]
    store: str | None = None
    record: object = None
    verify: Callable[[], None] | None = None


def optional(module: str, extra: str) -> Any:
    """Import a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install jaxode with its "{extra}" extra: pip install ".[{extra}]"'
        ) from error


def path_name(path: Any) -> str:
    """Name a leaf of a pytree, as in `events.0.t`."""
    return jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "_")


def distinct_names(paths: Sequence[jax.tree_util.KeyPath]) -> list[str]:
    """Name some leaves. A slash, which netCDF takes for a group, is kept only where `_` would make two names alike."""
    counts = Counter(map(path_name, paths))
    names = dict[str, None]()
    for path in paths:
        name = (
            path_name(path) if counts[path_name(path)] == 1 else jax.tree_util.keystr(path, simple=True, separator=".")
        )
        while name in names:  # As for the key "a.b" beside the key "b" within "a".
            name += "'"
        names[name] = None
    return list(names)


def own_dims(solution: Any, batch: int) -> dict[str, tuple[str, ...]]:
    """Name each leaf of a solution, and its dimensions after the first `batch`."""
    paths, leaves = zip(*jax.tree.leaves_with_path(solution), strict=True)
    shapes = {name: leaf.shape[batch:] for name, leaf in zip(distinct_names(paths), leaves, strict=True)}
    dims = {}
    for name, shape in shapes.items():
        field, *rest = name.split(".")
        leading = ("save",) if field in ("ts", "ys") else ()
        if field == "events" and rest[1] != "count":
            leading = (f"occurrence_{rest[0]}",)
            (field, *rest) = rest[1:]
        # What is shaped like the state shares its dimensions.
        state = ".".join(["y", *rest])
        own = shape[len(leading) :]
        owner = state if field in ("y", "y_last", "ys") and shapes.get(state) == own else name
        dims[name] = (*leading, *(f"{owner}_axis{axis}" for axis in range(len(own))))
    return dims


def to_dataset(solution: Any) -> Any:
    """Convert a solution to an `xarray.Dataset`."""
    xarray = optional("xarray", "store")
    shape = solution.status.shape
    labels = solution.labels
    if labels is None or tuple(labels.sizes.values()) != shape:
        labels = Labels({"member" if len(shape) == 1 else f"member_{axis}": n for axis, n in enumerate(shape)}, {})
    is_stored = labels.store is not None and not isinstance(solution.status, np.ndarray | jax.Array)
    convert = importlib.import_module("jaxode.sweeps.lazy").lazily if is_stored else np.asarray
    named = zip(own_dims(solution, len(shape)).items(), jax.tree.leaves(solution), strict=True)
    variables = {name: xarray.Variable((*labels.sizes, *dims), convert(x)) for (name, dims), x in named}
    return xarray.Dataset(variables, labels.coordinates, {"jaxode": labels.record} if is_stored else None)
