"""Turn a user's `predict`, data and noise into vectors with one entry for each measurement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxode.core.layout import as_arrays, show
from jaxode.fit.likelihood import NOISES, Measurements, Prediction
from jaxode.fit.parameters import Space
from jaxode.labels import path_name
from jaxode.solution import Solution


class DataSeries(NamedTuple):
    """Some measurements that are drawn as one curve.

    Attributes:
        quantity: What was measured.
        experiment: The name of the experiment, or "" if it has none.
        places: The indices of the curve's measurements, in the vector of all measurements.
        times: When each was made; or None if that is not known.
    """

    quantity: str
    experiment: str
    places: np.ndarray
    times: np.ndarray | None


class Data:
    """A user's pytree of measurements, and the way between that shape and one vector.

    Args:
        data: The pytree. NaN and masked entries are missing values.
        noise: The name of the noise; or a pytree of names, shaped like the data.

    Attributes:
        tree: The data, with NumPy arrays as leaves.
        measurements: The data and the noise, as vectors.
    """

    def __init__(self, data: Any, noise: Any) -> None:
        filled = jax.tree.map(lambda x: np.ma.filled(x.astype(float), np.nan) if np.ma.isMaskedArray(x) else x, data)
        self.tree = jax.tree.map(np.asarray, as_arrays("data", filled))
        self._leaves = jax.tree.leaves(self.tree)
        self._structure: Any = jax.tree.structure(self.tree)  # Its type is not known to mypy.
        if any(np.iscomplexobj(leaf) for leaf in self._leaves):
            raise TypeError("data must be real. Give the real and imaginary parts apart, and predict them so.")
        values = np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in self._leaves)])
        if np.isnan(values).all() or np.isinf(values).any():
            raise ValueError("data must hold at least one number, and none that is infinite. NaN is a missing value.")
        pairs = zip(self._for_each_leaf("noise", noise), self._leaves, strict=True)
        noises = np.concatenate([np.full(leaf.size, _checked_noise(name, leaf)) for name, leaf in pairs])
        self.measurements = Measurements(values=values, noises=noises)

    def _for_each_leaf(self, name: str, given: Any) -> list[Any]:
        """Return what an option gives for each leaf. It may be one thing for all, or be shaped like the data."""
        if jax.tree_util.treedef_is_leaf(self._structure) or jax.tree_util.all_leaves([given]):
            return [given] * len(self._leaves)
        try:
            return self._structure.flatten_up_to(given)
        except ValueError:
            raise ValueError(f"{name} must be one for all the data, or be shaped like it: {show(self.tree)}.") from None

    def pack(self, prediction: Any) -> Array:
        """Flatten a prediction, or say how it differs from the data."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self._structure.flatten_up_to(prediction)]
        except (TypeError, ValueError):
            leaves = []
        if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in self._leaves]:
            raise ValueError(
                f"predict must return what is shaped like data, {show(self.tree)}; got {show(prediction)}."
            )
        if any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("predict must return real numbers.")
        return jnp.concatenate([leaf.ravel() for leaf in leaves]).astype(float)

    def unpack(self, values: Array) -> Any:
        """Give a vector, with an entry for each measurement, the shape of the data."""
        ends = np.cumsum([leaf.size for leaf in self._leaves])
        parts = jnp.split(values, ends[:-1])
        return self._structure.unflatten(x.reshape(leaf.shape) for x, leaf in zip(parts, self._leaves, strict=True))

    def pack_sigma(self, sigma: Any, p: dict[str, Array], prediction: Any) -> Array:
        """Return the size of the noise in each measurement, from any form of the option `sigma`."""
        parts = []
        sizes = self._for_each_leaf("sigma", sigma(p, prediction) if callable(sigma) else sigma)
        for size, leaf in zip(sizes, self._leaves, strict=True):
            if isinstance(size, str) and size not in p:
                raise ValueError(f"sigma names {size!r}, which is not among the parameters.")
            size = p[size] if isinstance(size, str) else size
            try:
                parts.append(jnp.broadcast_to(jnp.asarray(size, float), leaf.shape).ravel())
            except (TypeError, ValueError):
                raise ValueError(f"sigma must be numbers that broadcast to {leaf.shape}; got {size!r}.") from None
        return jnp.concatenate(parts)

    def check_sigma(self, sigma: Any) -> None:
        """Refuse a given size of the noise that is not positive where there is a measurement."""
        if callable(sigma):
            return
        for size, leaf in zip(self._for_each_leaf("sigma", sigma), self._leaves, strict=True):
            if isinstance(size, str):
                continue
            sizes = np.broadcast_to(np.asarray(size, float), leaf.shape)[~np.isnan(leaf)]
            bad = sizes[~((sizes > 0) & np.isfinite(sizes))]
            if len(bad):
                raise ValueError(f"sigma must be positive and finite for every measurement; got {bad[0]:g}.")

    def series(self) -> list[DataSeries]:
        """List the curves to plot. Each runs along the first axis of a leaf, at one index of its other axes."""
        found = []
        first = 0
        for path, leaf in jax.tree.leaves_with_path(self.tree):
            places = np.atleast_1d(np.arange(first, first + leaf.size).reshape(leaf.shape))
            for index in np.ndindex(places.shape[1:]):
                name = (path_name(path) or "y") + "".join(f"[{i}]" for i in index)
                found.append(DataSeries(quantity=name, experiment="", places=places[(slice(None), *index)], times=None))
            first += leaf.size
        return found


def _checked_noise(name: object, measured: np.ndarray) -> str:
    """Return the name of a noise, after checking that it is known, and that the measurements suit it."""
    if not isinstance(name, str) or name not in NOISES:
        raise ValueError(f"noise must be one of {', '.join(NOISES)}; got {name!r}.")
    if name.startswith("log") and np.any(measured <= 0):
        index = tuple(np.argwhere(measured <= 0)[0].tolist())
        raise ValueError(f"With {name} noise the data must be above 0; got {measured[index]:g} at the index {index}.")
    return name


def vector_model(
    predict: Callable[[dict[str, Array]], Any], data: Data, sigma: Any, space: Space
) -> Callable[[Array], Prediction]:
    """Return the function from a vector of parameters to vectors for the measurements."""

    def model(values: Array) -> Prediction:
        """Call `predict`. If it returns a `Solution`, take the saved values, and the status of any failure."""
        p = space.unpack(values)
        status = jnp.int32(0)
        try:
            prediction = predict(dict(p))
        except KeyError as error:
            error.add_note(f"The parameters that predict is given are {', '.join(map(repr, p))}.")
            raise
        if isinstance(prediction, Solution):
            if prediction.ys is None:
                raise ValueError("predict returned a Solution with no saved values: pass saveat to solve.")
            status = jnp.max(jnp.where(prediction.ok, 0, prediction.status))
            prediction = prediction.ys
        return Prediction(values=data.pack(prediction), sigma=data.pack_sigma(sigma, p, prediction), status=status)

    return model
