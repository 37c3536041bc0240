"""The parameters that are estimated, in their three forms.

The user has a dict, such as {"k": 100.0, "x": 3.0}. The likelihood takes a vector of *values*, [100, 3]. The optimiser
moves *variables*, which are scaled so that a step of 1 means about as much in each: log10 of the value on a log scale,
and else the value in tenths of its range. If k is on a log scale, and x lies between 0 and 5, they are [2, 6].
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from difflib import get_close_matches
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxode.fit import priors
from jaxode.fit.priors import Prior

Values = TypeVar("Values", Array, np.ndarray)

# The range of a linear parameter, in the optimiser's variables. A step of 1 is then like a decade on a log scale.
_UNITS_IN_A_RANGE = 10
_RANGE_QUANTILES = (0.01, 0.99)  # If a bound is infinite, the range is that between these quantiles of a distribution.


@dataclass(frozen=True)
class Free:
    """A parameter to estimate. If its bounds are arrays, it is an array of their shape.

    Args:
        low: The lower bound, on the linear scale. It may be -inf.
        high: The upper bound. It may be inf.
        log: Whether to search on the log scale. That changes neither the objective nor its minimum.
        prior: The parameter's prior, if it has one.
        starts: The distribution of its starts. By default that is uniform between the bounds on the scale of the
            search; or the prior, if a bound is infinite.

    Examples:
        >>> free = {"rate": Free(1e-3, 1e3, log=True), "offset": Free(-1, 1)}
        >>> three_gains = Free(np.zeros(3), np.inf, prior=Prior("exponential", 1.0))
    """

    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    log: bool = False
    prior: Prior | None = None
    starts: Prior | None = None

    def __post_init__(self) -> None:
        low, high = np.broadcast_arrays(np.asarray(self.low, float), np.asarray(self.high, float))
        if not np.all(low <= high) or np.any(low == np.inf) or np.any(high == -np.inf):
            raise ValueError(f"The lower bound must not be above the upper one; got {self.low} and {self.high}.")
        if self.log and np.any(low <= 0):
            raise ValueError(f"On a log scale the lower bound must be above 0; got {self.low}.")
        for name, prior in (("prior", self.prior), ("starts", self.starts)):
            if not isinstance(prior, Prior | None):
                raise TypeError(f'{name} must be a fit.Prior, such as Prior("normal", 0, 1); got {prior!r}.')
            bounds = zip(low.flat, high.flat, strict=True)
            if prior is not None and not all(_has_probability_between(prior, *ends) for ends in bounds):
                raise ValueError(f"The {name} has no probability between the bounds {self.low} and {self.high}.")


def _has_probability_between(prior: Prior, low: float, high: float) -> bool:
    """Tell whether a prior can be used between two bounds. If it is not truncated, its support need only touch them."""
    if prior.truncated:
        return priors.probability(prior, low, high) > 0
    first, last = priors.support(prior)
    return first <= high and low <= last


class Space:
    """All the parameters of a problem. A vector holds their entries in order.

    Attributes:
        shapes: The shape of each parameter, by name.
        names: The name of each entry, such as "k" or "k[0]".
        low: The least value of each entry, allowing for its prior's support.
        high: The greatest value of each entry, allowing for its prior's support.
        is_log: Whether each entry is searched on the log scale.
        log_priors: From a vector of values, gives the log-prior of each entry.
    """

    def __init__(self, parameters: Mapping[str, Free]) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.names: list[str] = []
        self._entries: list[Free] = []
        bounds = []
        for name, free in parameters.items():
            if not isinstance(name, str) or not isinstance(free, Free):
                raise TypeError(f"parameters must map names to fit.Free(low, high); got {name!r}: {free!r}.")
            low, high = np.broadcast_arrays(np.asarray(free.low, float), np.asarray(free.high, float))
            self.shapes[name] = low.shape
            for index in np.ndindex(low.shape):
                self.names.append(name + "".join(f"[{i}]" for i in index))
                self._entries.append(free)
                bounds.append((low[index], high[index]))
        low, high = np.reshape(bounds, (-1, 2)).T
        self.log_priors = priors.LogDensities([free.prior for free in self._entries], low, high)
        supports = [(-np.inf, np.inf) if free.prior is None else priors.support(free.prior) for free in self._entries]
        first, last = np.reshape(supports, (-1, 2)).T
        self.low = np.maximum(low, first)
        self.high = np.minimum(high, last)
        self.is_log = np.array([free.log for free in self._entries], bool)
        self._units = np.array([self._linear_unit(k) for k in range(len(self.names))])

    def _linear_unit(self, k: int) -> float:
        """Return the change in entry k for a change of 1 in its variable, if the entry is on the linear scale."""
        width = self.high[k] - self.low[k]
        prior = self._entries[k].starts or self._entries[k].prior
        if np.isinf(width) and prior is not None:
            width = np.ptp(priors.quantiles(prior, np.array(_RANGE_QUANTILES), self.low[k], self.high[k]))
        return width / _UNITS_IN_A_RANGE if 0 < width < np.inf else 1.0

    def check_names(self, p: Mapping[str, ArrayLike]) -> None:
        """Refuse a dict that does not hold just these parameters."""
        if not isinstance(p, Mapping):
            raise TypeError(f"The parameters must be a dict by name; got {type(p).__name__}.")
        for name in p.keys() - self.shapes.keys():
            raise ValueError(f"{name!r} is not an estimated parameter.{self.suggestion(name)}")
        if missing := [name for name in self.shapes if name not in p]:
            raise ValueError(f"The parameters lack {', '.join(map(repr, missing))}.")

    def suggestion(self, name: object) -> str:
        """Return " Did you mean ...?", with the name most like a wrong one; or "" if none is close."""
        return "".join(f" Did you mean {close!r}?" for close in get_close_matches(str(name), self.names, n=1))

    def pack(self, p: Mapping[str, ArrayLike]) -> Array:
        """Turn a dict into a vector of values."""
        self.check_names(p)
        dtype = jax.dtypes.canonicalize_dtype(float)
        for name, shape in self.shapes.items():
            if np.shape(p[name]) != shape:
                raise ValueError(
                    f"{name!r} must have the shape {shape}; got {np.shape(p[name])}. For a batch, use vmap."
                )
        return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.asarray(p[name], dtype).ravel() for name in self.shapes)])

    def pack_starts(self, starts: Mapping[str, ArrayLike]) -> np.ndarray:
        """Turn a dict into a row of values for each start. Its arrays may have a leading axis for the starts."""
        self.check_names(starts)
        blocks = []
        for name, shape in self.shapes.items():
            given = np.asarray(starts[name], float)
            if shape not in (given.shape, given.shape[1:]) or not given.size:
                raise ValueError(f"The starts of {name!r} must each have the shape {shape}; got {given.shape} in all.")
            blocks.append(given.reshape(-1, int(np.prod(shape))))
        count = max(map(len, blocks))
        if any(len(block) not in (1, count) for block in blocks):
            raise ValueError(f"Each parameter must have one start or as many as the others, which have {count}.")
        rows = np.hstack([np.broadcast_to(block, (count, block.shape[1])) for block in blocks])
        is_allowed = (rows >= self.low) & (rows <= self.high) & np.isfinite(rows)
        if not is_allowed.all():
            row, k = np.argwhere(~is_allowed)[0]
            raise ValueError(
                f"Start {row} has {self.names[k]} = {rows[row, k]:g}, outside [{self.low[k]:g}, {self.high[k]:g}]."
            )
        return rows

    def unpack(self, values: Values) -> dict[str, Values]:
        """Turn the last axis of some values into a dict."""
        p = {}
        first = 0
        for name, shape in self.shapes.items():
            size = int(np.prod(shape))
            block = values[..., first : first + size].reshape(values.shape[:-1] + shape)
            p[name] = block[()]  # In NumPy, this turns an array with no axes into a scalar.
            first += size
        return p

    def variables(self, values: np.ndarray) -> np.ndarray:
        """Return the optimiser's variables for some values."""
        return np.where(self.is_log, np.log10(np.where(self.is_log, values, 1)), values / self._units)

    def values(self, variables: Array) -> Array:
        """Return the values for some variables, differentiably. Rounding is not allowed to cross a bound."""
        low, high, units = (x.astype(variables.dtype) for x in (self.low, self.high, self._units))
        values = jnp.where(self.is_log, 10 ** jnp.where(self.is_log, variables, 0), variables * units)
        return values + lax.stop_gradient(jnp.clip(values, low, high) - values)

    def host_values(self, variables: np.ndarray) -> np.ndarray:
        """Return the values for some variables, in NumPy. A variable at its bound gives that bound exactly."""
        values = np.where(self.is_log, 10 ** np.where(self.is_log, variables, 0), variables * self._units)
        values = np.clip(values, self.low, self.high)
        values = np.where(variables <= self.variables(self.low), self.low, values)
        return np.where(variables >= self.variables(self.high), self.high, values)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the derivative of each value by its variable."""
        return np.where(self.is_log, np.log(10) * values, self._units)

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Return a row of values for each of so many starts. More starts from a seed begin with the same ones."""
        fractions = np.random.default_rng(seed).random((count, len(self.names)))
        low = self.variables(self.low)
        high = self.variables(self.high)
        is_bounded = np.isfinite(high - low)
        uniform = np.where(is_bounded, low, 0) + np.where(is_bounded, high - low, 0) * fractions
        rows = self.host_values(uniform)
        for k, free in enumerate(self._entries):
            prior = free.starts
            if prior is None and not is_bounded[k]:
                prior = free.prior
            if prior is not None:
                rows[:, k] = priors.quantiles(prior, fractions[:, k], self.low[k], self.high[k])
            elif not is_bounded[k]:
                raise ValueError(
                    f"No starts can be drawn for {self.names[k]!r}: give it finite bounds, a prior or starts."
                )
        return rows
