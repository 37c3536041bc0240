"""Names and dimensions for the arrays in a solution, as xarray and the sweep store use them."""

import importlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from jaxode.core.types import present


@dataclass(frozen=True, eq=False)
class Labels:
    """What a sweep adds to its solution. A *dim* is a named axis, as in xarray.

    Attributes:
        sizes: The length of each of the sweep's dims.
        coordinates: The dims and the values of each varied leaf.
        store: The path or URL of the sweep's store, if it has one.
        record: What that store says of itself.
        verify: Raises an error if the store has lost anything.
        read_lazily: Wraps an array in the store, so that xarray reads only what is asked of it.
    """

    sizes: dict[str, int]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]]
    store: str | None = None
    record: object = None
    verify: Callable[[], None] | None = None
    read_lazily: Callable[..., object] | None = None


class Labelled(Protocol):
    """What this module needs of a `Solution`, besides its being a pytree."""

    @property
    def status(self) -> jax.Array:
        """The status of each member, whose shape is that of the batch."""

    @property
    def labels(self) -> Labels | None:
        """The labels of the sweep, if the solution comes from one."""


def optional(module: str, extra: str) -> Any:
    """Import a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs {module}. Install jaxode with its "{extra}" extra: pip install ".[{extra}]"'
        ) from error


def path_name(path: jax.tree_util.KeyPath) -> str:
    """Name a leaf of a pytree, as in `events.0.t`."""
    return jax.tree_util.keystr(path, simple=True, separator=".").replace("/", "_")


def distinct_names(paths: Sequence[jax.tree_util.KeyPath]) -> list[str]:
    """Name some leaves. A slash, which netCDF takes for a group, is kept only where `_` would make two names alike."""
    counts = Counter(map(path_name, paths))
    names = dict[str, None]()
    for path in paths:
        name = path_name(path)
        if counts[name] > 1:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
        while name in names:  # As for the key "a.b" beside the key "b" within "a".
            name += "'"
        names[name] = None
    return list(names)


def own_dims(solution: Labelled, batch_axes: int) -> dict[str, tuple[str, ...]]:
    """Name each leaf of a solution, and each of the leaf's axes after the first `batch_axes`.

    For a state that is a vector, the result holds "y": ("y_axis0",), "ys": ("save", "y_axis0"), and
    "events.0.t": ("occurrence_0",).
    """
    paths, leaves = zip(*jax.tree.leaves_with_path(solution), strict=True)
    shapes = {name: leaf.shape[batch_axes:] for name, leaf in zip(distinct_names(paths), leaves, strict=True)}
    dims = {}
    for name, shape in shapes.items():
        field, *within = name.split(".")
        leading = ("save",) if field in ("ts", "ys") else ()
        if field == "events" and within[1] != "count":
            event, field, *within = within
            leading = (f"occurrence_{event}",)
        # What is shaped like a leaf of the state shares the dims of that leaf.
        state_leaf = ".".join(["y", *within])
        trailing = shape[len(leading) :]
        is_like_state = field in ("y", "y_last", "ys") and shapes.get(state_leaf) == trailing
        owner = state_leaf if is_like_state else name
        dims[name] = (*leading, *(f"{owner}_axis{axis}" for axis in range(len(trailing))))
    return dims


def to_dataset(solution: Labelled) -> Any:
    """Convert a solution to an `xarray.Dataset`. Arrays that are in a store stay there until they are used."""
    xarray = optional("xarray", "store")
    shape = solution.status.shape
    labels = solution.labels
    if labels is None or tuple(labels.sizes.values()) != shape:  # The batch is not, or is no longer, a sweep's grid.
        sizes = {"member" if len(shape) == 1 else f"member_{axis}": length for axis, length in enumerate(shape)}
        labels = Labels(sizes=sizes, coordinates={})
    is_stored = labels.store is not None and not isinstance(solution.status, np.ndarray | jax.Array)
    convert = present(labels.read_lazily) if is_stored else np.asarray
    leaves = zip(own_dims(solution, batch_axes=len(shape)).items(), jax.tree.leaves(solution), strict=True)
    variables = {name: xarray.Variable((*labels.sizes, *dims), convert(leaf)) for (name, dims), leaf in leaves}
    return xarray.Dataset(variables, coords=labels.coordinates, attrs={"jaxode": labels.record} if is_stored else None)
