"""Names and dimensions for the arrays in a solution, as xarray and the sweep store use them."""

import importlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True, eq=False)
class Labels:
    """The dims of a sweep with their lengths, its coordinates as (dims, values) by name, and its store if any."""

    sizes: dict[str, int]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]]
    store: str | None = None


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


def own_dims(solution: Any, batch: int) -> dict[str, tuple[str, ...]]:
    """Name each leaf of a solution, and its dimensions after the first `batch`."""
    shapes = {path_name(path): leaf.shape[batch:] for path, leaf in jax.tree.leaves_with_path(solution)}
    dims = {}
    for name, shape in shapes.items():
        field, *rest = name.split(".")
        leading = ("save",) if field in ("ts", "ys") else ()
        if field == "events" and rest[1] != "count":
            leading, (field, *rest) = (f"occurrence_{rest[0]}",), rest[1:]
        # What is shaped like the state shares its dimensions.
        state, own = ".".join(["y", *rest]), shape[len(leading) :]
        owner = state if field in ("y", "y_last", "ys") and shapes.get(state) == own else name
        dims[name] = (*leading, *(f"{owner}_axis{axis}" for axis in range(len(own))))
    return dims


def to_dataset(solution: Any) -> Any:
    """Convert a solution to an `xarray.Dataset`."""
    xarray, shape, labels = optional("xarray", "store"), solution.status.shape, solution.labels
    if labels is None or tuple(labels.sizes.values()) != shape:
        labels = Labels({"member" if len(shape) == 1 else f"member_{axis}": n for axis, n in enumerate(shape)}, {})
    if labels.store is not None and not isinstance(solution.status, np.ndarray | jax.Array):
        return xarray.open_zarr(labels.store, consolidated=False, chunks=None)
    named = zip(own_dims(solution, len(shape)).items(), jax.tree.leaves(solution), strict=True)
    return xarray.Dataset(
        {name: ((*labels.sizes, *dims), np.asarray(x)) for (name, dims), x in named}, labels.coordinates
    )
