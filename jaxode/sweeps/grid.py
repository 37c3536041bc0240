"""The grid of members that a sweep's varied leaves span. It is only ever built one chunk at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxode.core.layout import as_array, is_traced
from jaxode.labels import Labels, distinct_names
from jaxode.noise import is_key
from jaxode.solution import Solution

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Varied:
    """A leaf that takes each of `values` in turn, along `dim`. Keys are held as their words."""

    values: np.ndarray
    dim: str


def vary(values: Any, dim: str = "member") -> Varied:
    """Mark a leaf of the span, the state, the args or an option of `sweep` as swept.

    Args:
        values: Its values, along the first axis. They may be keys from `jax.random.split`.
        dim: The name of the dimension. Leaves on one dim move together; different dims form a grid.

    Returns:
        A marker to put in place of that leaf.

    Example:
        >>> import jaxode
        >>> jaxode.sweep(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, jaxode.vary([1.0, 2.0, 3.0], "rate")).y.shape
        (3,)
    """
    if is_traced(values):
        raise TypeError("sweep runs outside jit, vmap and grad. Inside them, use jax.vmap over jaxode.solve.")
    array = np.asarray(as_array("The values to vary", jax.random.key_data(values) if is_key(values) else values))
    if array.ndim == is_key(values):
        raise ValueError(f"vary needs an array with an entry for each member; got the scalar {values!r}.")
    if not isinstance(dim, str) or not is_free_name(dim):
        raise ValueError(f"dim must be a name without '/', and not 'save' or a field of a Solution; got {dim!r}.")
    return Varied(array, dim)


def is_free_name(name: str) -> bool:
    """Tell whether a dim or a coordinate may have a name."""
    return bool(name) and "/" not in name and name not in {*Solution.__dataclass_fields__, "save"}


class Grid:
    """The arguments of a sweep. Its dims are ordered as they first appear in the span, state, args and options."""

    def __init__(self, arguments: Any) -> None:
        paths, self._tree = jax.tree.flatten_with_path(arguments)
        self._leaves = [leaf for _, leaf in paths]
        varied = [(path, leaf) for path, leaf in paths if isinstance(leaf, Varied)]
        self.varied = dict(zip(distinct_names([path for path, _ in varied]), (leaf for _, leaf in varied), strict=True))
        if not self.varied:
            raise ValueError("Nothing is swept. Wrap a leaf of t_span, y0 or args in jaxode.vary(values).")
        first: dict[str, str] = {}
        for name, leaf in self.varied.items():
            other = first.setdefault(leaf.dim, name)
            if len(leaf.values) != (length := len(self.varied[other].values)):
                raise ValueError(
                    f"{other} has {length} values and {name} has {len(leaf.values)}, but both are on the dim "
                    f"{leaf.dim!r}. Give them equal lengths, or different dims to form a grid."
                )
        self.sizes = {dim: len(self.varied[name].values) for dim, name in first.items()}
        self.shape = tuple(self.sizes.values())

    def member(self, values: Sequence[Any]) -> Any:
        """Return the arguments of one member, given its value of each varied leaf."""
        remaining = iter(values)
        return jax.tree.unflatten(self._tree, [next(remaining) if isinstance(x, Varied) else x for x in self._leaves])

    def member_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shapes of those values."""
        return [
            jax.ShapeDtypeStruct(v.values.shape[1:], jax.dtypes.canonicalize_dtype(v.values.dtype))
            for v in self.varied.values()
        ]

    def labels(self, store: str | None, names: Mapping[str, str]) -> Labels:
        """Make each varied leaf a coordinate. Unless it has a name, the only scalar one on a dim takes that dim's."""
        coordinates = {}
        for name, leaf in self.varied.items():
            alone = leaf.values.ndim == 1 and sum(other.dim == leaf.dim for other in self.varied.values()) == 1
            dims = (leaf.dim, *(f"{name}_axis{axis}" for axis in range(leaf.values.ndim - 1)))
            is_named = name in names and (names[name] not in self.sizes or names[name] == leaf.dim)
            coordinates[names[name] if is_named else leaf.dim if alone else name] = dims, leaf.values
        return Labels(self.sizes, coordinates, store)

    def chunk_shape(self, members: int) -> tuple[int, ...]:
        """Cut the grid into nearly equal boxes of at most so many members."""
        shape = []
        for length in reversed(self.shape):
            pieces = max(-(-length // members), 1)
            shape.append(max(-(-length // pieces), 1))
            members //= shape[-1]
        return tuple(reversed(shape))

    def gather(self, region: Region, padded: int) -> list[np.ndarray]:
        """Return each varied leaf's values for the members of a box, repeated to make up the padded length."""
        shape = region_shape(region)
        batches = []
        for leaf in self.varied.values():
            axis = list(self.sizes).index(leaf.dim)
            own = leaf.values.shape[1:]
            values = np.expand_dims(leaf.values[region[axis]], [other for other in range(len(shape)) if other != axis])
            batches.append(
                np.resize(np.broadcast_to(values, shape + own).reshape(math.prod(shape), *own), (padded, *own))
            )
        return batches


def regions(shape: Sequence[int], chunk: Sequence[int]) -> Iterator[Region]:
    """Yield the boxes of a grid in order."""
    for index in np.ndindex(*(-(-length // size) for length, size in zip(shape, chunk, strict=True))):
        yield tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in zip(index, chunk, shape, strict=True))


def region_shape(region: Region) -> tuple[int, ...]:
    """Return the shape of a box."""
    return tuple(part.stop - part.start for part in region)
