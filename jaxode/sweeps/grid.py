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

Region = tuple[slice, ...]  # A box of the grid, as a slice along each dim.


@dataclass(frozen=True, eq=False)
class Varied:
    """A leaf that a sweep varies.

    Attributes:
        values: The values that it takes, along the first axis. Random keys are held as their raw integers.
        dim: The name of the grid's dimension along which it varies.
    """

    values: np.ndarray
    dim: str


def vary(values: Any, dim: str = "member") -> Varied:
    """Mark a leaf of the span, the state, the args or an option of `sweep` as swept.

    Args:
        values: The leaf's values, along the first axis. They may be keys from `jax.random.split`.
        dim: The name of the dimension. Leaves on one dim move together; different dims form a grid.

    Returns:
        A marker to put in place of that leaf.

    Examples:
        >>> import jaxode
        >>> jaxode.sweep(lambda t, y, k: -k * y, (0.0, 1.0), 1.0, jaxode.vary([1.0, 2.0, 3.0], "rate")).y.shape
        (3,)
    """
    if is_traced(values):
        raise TypeError("sweep runs outside jit, vmap and grad. Inside them, use jax.vmap over jaxode.solve.")
    array = np.asarray(as_array("The values to vary", jax.random.key_data(values) if is_key(values) else values))
    scalar_ndim = 1 if is_key(values) else 0  # The raw integers of a key take one axis.
    if array.ndim == scalar_ndim:
        raise ValueError(f"vary needs an array with an entry for each member; got the scalar {values!r}.")
    if not isinstance(dim, str) or not is_free_name(dim):
        raise ValueError(f"dim must be a name without '/', and not 'save' or a field of a Solution; got {dim!r}.")
    return Varied(values=array, dim=dim)


def is_free_name(name: str) -> bool:
    """Tell whether a dim or a coordinate may have a name."""
    return bool(name) and "/" not in name and name not in {*Solution.__dataclass_fields__, "save"}


class Grid:
    """The arguments of a sweep. Its dims are ordered as they first appear in the span, state, args and options.

    Args:
        arguments: A pytree, of which some leaves are `Varied`.

    Attributes:
        varied: Those leaves, by the names of their paths.
        sizes: The length of each dim, by its name.
        shape: Those lengths, in order.
    """

    def __init__(self, arguments: Any) -> None:
        paths, self._tree = jax.tree.flatten_with_path(arguments)
        self._leaves = [leaf for _, leaf in paths]
        varied = [(path, leaf) for path, leaf in paths if isinstance(leaf, Varied)]
        self.varied = dict(zip(distinct_names([path for path, _ in varied]), (leaf for _, leaf in varied), strict=True))
        if not self.varied:
            raise ValueError("Nothing is swept. Wrap a leaf of t_span, y0 or args in jaxode.vary(values).")
        first_on_dim: dict[str, str] = {}  # The name of the first leaf on each dim.
        for name, leaf in self.varied.items():
            other = first_on_dim.setdefault(leaf.dim, name)
            length = len(self.varied[other].values)
            if len(leaf.values) != length:
                raise ValueError(
                    f"{other} has {length} values and {name} has {len(leaf.values)}, but both are on the dim "
                    f"{leaf.dim!r}. Give them equal lengths, or different dims to form a grid."
                )
        self.sizes = {dim: len(self.varied[name].values) for dim, name in first_on_dim.items()}
        self.shape = tuple(self.sizes.values())

    def member(self, values: Sequence[Any]) -> Any:
        """Return the arguments of one member, given its value of each varied leaf."""
        remaining = iter(values)
        return jax.tree.unflatten(self._tree, [next(remaining) if isinstance(x, Varied) else x for x in self._leaves])

    def member_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shape and dtype of each varied leaf, in one member."""
        return [
            jax.ShapeDtypeStruct(v.values.shape[1:], jax.dtypes.canonicalize_dtype(v.values.dtype))
            for v in self.varied.values()
        ]

    def labels(self, store: str | None, names: Mapping[str, str]) -> Labels:
        """Make each varied leaf a coordinate.

        A coordinate takes the name that `names` gives for its leaf's path, unless that is the name of another dim. Else
        a scalar that is alone on its dim takes the dim's name, and any other leaf the name of its path.
        """
        coordinates = {}
        for path, leaf in self.varied.items():
            is_alone = sum(other.dim == leaf.dim for other in self.varied.values()) == 1
            if path in names and (names[path] not in self.sizes or names[path] == leaf.dim):
                name = names[path]
            elif is_alone and leaf.values.ndim == 1:
                name = leaf.dim
            else:
                name = path
            dims = (leaf.dim, *(f"{path}_axis{axis}" for axis in range(leaf.values.ndim - 1)))
            coordinates[name] = dims, leaf.values
        return Labels(sizes=self.sizes, coordinates=coordinates, store=store)

    def chunk_shape(self, members: int) -> tuple[int, ...]:
        """Return the shape of nearly equal boxes, of at most so many members, that tile the grid.

        The last dims are filled first: a grid of (10, 30) with 100 members to a chunk gives (3, 30).
        """
        shape = []
        for length in reversed(self.shape):
            pieces = max(divide_up(length, members), 1)
            side = max(divide_up(length, pieces), 1)
            shape.append(side)
            members //= side
        return tuple(reversed(shape))

    def gather(self, region: Region, padded: int) -> list[np.ndarray]:
        """Return each varied leaf's values for the members of a box, as an array of shape (padded, *leaf's shape).

        If the box has fewer than `padded` members, they are repeated.
        """
        box = region_shape(region)
        batches = []
        for leaf in self.varied.values():
            axis = list(self.sizes).index(leaf.dim)
            other_axes = [other for other in range(len(box)) if other != axis]
            leaf_shape = leaf.values.shape[1:]
            along_dim = np.expand_dims(leaf.values[region[axis]], other_axes)
            by_member = np.broadcast_to(along_dim, box + leaf_shape).reshape(math.prod(box), *leaf_shape)
            batches.append(np.resize(by_member, (padded, *leaf_shape)))
        return batches


def divide_up(total: int, size: int) -> int:
    """Divide two whole numbers, and round up."""
    return -(-total // size)


def regions(shape: Sequence[int], chunk: Sequence[int]) -> Iterator[Region]:
    """Yield the boxes of a grid in order. Each has the shape `chunk`, or less at the grid's far edges."""
    counts = [divide_up(length, size) for length, size in zip(shape, chunk, strict=True)]
    for index in np.ndindex(*counts):
        yield tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in zip(index, chunk, shape, strict=True))


def region_shape(region: Region) -> tuple[int, ...]:
    """Return the shape of a box."""
    return tuple(part.stop - part.start for part in region)
