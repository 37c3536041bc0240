"""Distributions of one parameter: SciPy gives their quantiles, and JAX their densities."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats as densities
from jax.typing import ArrayLike
from scipy import stats

SCALES = ("lin", "log", "log10")


class _Frozen(Protocol):
    """A distribution from `scipy.stats`, with its parameters fixed."""

    def cdf(self, x: ArrayLike) -> np.ndarray: ...
    def sf(self, x: ArrayLike) -> np.ndarray: ...
    def ppf(self, q: ArrayLike) -> np.ndarray: ...
    def isf(self, q: ArrayLike) -> np.ndarray: ...
    def support(self) -> tuple[float, float]: ...


class _Family(NamedTuple):
    """A kind of distribution.

    Attributes:
        parameters: The names of its parameters, in order.
        frozen: From the parameters, gives SciPy's distribution.
        log_density: From x and then the parameters, gives the logarithm of the density at x, in JAX.
    """

    parameters: tuple[str, ...]
    frozen: Callable[..., _Frozen]
    log_density: Callable[..., Array]


def _of_logarithm(log_density: Callable[..., Array]) -> Callable[..., Array]:
    """Given the log-density of log x, return the log-density of x."""
    return lambda x, location, scale: log_density(jnp.log(x), location, scale) - jnp.log(x)


_FAMILIES = {
    "uniform": _Family(
        parameters=("low", "high"),
        frozen=lambda a, b: stats.uniform(a, b - a),
        log_density=lambda x, a, b: -jnp.log(b - a),
    ),
    "log-uniform": _Family(
        parameters=("low", "high"), frozen=stats.loguniform, log_density=lambda x, a, b: -jnp.log(x * jnp.log(b / a))
    ),
    "normal": _Family(parameters=("location", "scale"), frozen=stats.norm, log_density=densities.norm.logpdf),
    "laplace": _Family(parameters=("location", "scale"), frozen=stats.laplace, log_density=densities.laplace.logpdf),
    "cauchy": _Family(parameters=("location", "scale"), frozen=stats.cauchy, log_density=densities.cauchy.logpdf),
    "log-normal": _Family(
        parameters=("location", "scale"),
        frozen=lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
        log_density=_of_logarithm(densities.norm.logpdf),
    ),
    "log-laplace": _Family(
        parameters=("location", "scale"),
        frozen=lambda location, scale: stats.loglaplace(1 / scale, scale=np.exp(location)),
        log_density=_of_logarithm(densities.laplace.logpdf),
    ),
    "exponential": _Family(
        parameters=("scale",), frozen=lambda scale: stats.expon(0, scale), log_density=lambda x, s: -x / s - jnp.log(s)
    ),
    "gamma": _Family(
        parameters=("shape", "scale"),
        frozen=lambda shape, scale: stats.gamma(shape, 0, scale),
        log_density=lambda x, shape, scale: densities.gamma.logpdf(x, shape, 0, scale),
    ),
    "chisquare": _Family(parameters=("degrees",), frozen=stats.chi2, log_density=densities.chi2.logpdf),
    "rayleigh": _Family(
        parameters=("scale",),
        frozen=lambda scale: stats.rayleigh(0, scale),
        log_density=lambda x, s: jnp.log(x / s**2) - (x / s) ** 2 / 2,
    ),
}
DISTRIBUTIONS = tuple(_FAMILIES)


@dataclass(frozen=True, init=False)
class Prior:
    """A distribution of a parameter.

    Args:
        distribution: "uniform" or "log-uniform" (low, high); "normal", "laplace" or "cauchy" (location, scale);
            "log-normal" or "log-laplace" (location, scale, of the natural logarithm); "exponential" or "rayleigh"
            (scale); "gamma" (shape, scale); or "chisquare" (degrees of freedom).
        *parameters: Its parameters, as listed.
        scale: With "log" or "log10", the density is that of the parameter's logarithm, not of the parameter.
        truncated: Whether to cut the density off at the parameter's bounds, and scale what is left to a total of 1.

    Examples:
        >>> Prior("normal", 1.0, 0.5).parameters
        (1.0, 0.5)
    """

    distribution: str
    parameters: tuple[float, ...]
    scale: str
    truncated: bool

    def __init__(self, distribution: str, *parameters: float, scale: str = "lin", truncated: bool = True) -> None:
        if distribution not in DISTRIBUTIONS:
            raise ValueError(f"A prior must be one of {', '.join(DISTRIBUTIONS)}; got {distribution!r}.")
        if scale not in SCALES:
            raise ValueError(f"A prior's scale must be one of {', '.join(SCALES)}; got {scale!r}.")
        numbers = tuple(map(float, parameters))
        _check_parameters(distribution, numbers)
        fields = {"distribution": distribution, "parameters": numbers, "scale": scale, "truncated": truncated}
        for name, value in fields.items():
            object.__setattr__(self, name, value)


def _check_parameters(distribution: str, numbers: tuple[float, ...]) -> None:
    """Refuse numbers that are not valid as the parameters of a distribution."""
    names = _FAMILIES[distribution].parameters
    if len(numbers) != len(names) or not all(map(math.isfinite, numbers)):
        raise ValueError(f"A {distribution} prior takes the finite numbers ({', '.join(names)}); got {numbers}.")
    if names == ("low", "high") and numbers[0] >= numbers[1]:
        raise ValueError(f"A {distribution} prior needs low below high; got {numbers}.")
    for name, number in zip(names, numbers, strict=True):
        if number <= 0 and name != "location" and distribution != "uniform":
            raise ValueError(f"The {name} of a {distribution} prior must be positive; got {number:g}.")


def _frozen(prior: Prior) -> _Frozen:
    return _FAMILIES[prior.distribution].frozen(*prior.parameters)


def to_scale(scale: str, value: float) -> float:
    """Put a value on one of the `SCALES`. The logarithm of a value that is not positive is -inf."""
    if scale == "lin":
        return value
    if value <= 0:
        return -math.inf
    return math.log(value) if scale == "log" else math.log10(value)


def _from_scale(prior: Prior, values: np.ndarray) -> np.ndarray:
    """Take values from a prior's scale to the linear one."""
    if prior.scale == "lin":
        return values
    with np.errstate(over="ignore"):
        return np.exp(values) if prior.scale == "log" else 10.0**values


def support(prior: Prior) -> tuple[float, float]:
    """Return the least and the greatest value of the parameter that have a density."""
    low, high = _from_scale(prior, np.array(_frozen(prior).support(), float))
    return float(low), float(high)


def probability(prior: Prior, low: float, high: float) -> float:
    """Return the probability that the parameter lies between two values.

    Above the median it comes from the survival function, since 1 - cdf would lose a far tail to rounding.
    """
    frozen = _frozen(prior)
    ends = np.array([to_scale(prior.scale, low), to_scale(prior.scale, high)])
    below = frozen.cdf(ends)
    above = frozen.sf(ends)
    return float(above[0] - above[1] if below[0] > 0.5 else below[1] - below[0])


def quantiles(prior: Prior, fractions: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return the values of the parameter below which lie some fractions of the distribution between two bounds.

    A prior that is not truncated gives the bound for every quantile that lies beyond the bound.
    """
    frozen = _frozen(prior)
    start = to_scale(prior.scale, low)
    if not prior.truncated:
        values = frozen.ppf(fractions)
    elif frozen.cdf(start) > 0.5:  # An upper tail is measured from its own end, as in `probability`.
        values = frozen.isf(frozen.sf(start) - fractions * probability(prior, low, high))
    else:
        values = frozen.ppf(frozen.cdf(start) + fractions * probability(prior, low, high))
    return np.clip(_from_scale(prior, values), low, high)


class LogDensities:
    """The log-priors of the entries of a vector. Entries with one distribution and scale are evaluated together.

    Args:
        priors: The prior of each entry, or None.
        low: The lower bound of each entry.
        high: The upper bound of each entry.
    """

    def __init__(self, priors: Sequence[Prior | None], low: np.ndarray, high: np.ndarray) -> None:
        self._kinds: dict[tuple[str, str], dict[int, Prior]] = {}
        self._log_totals = np.zeros(len(priors))  # The log of the probability that truncation leaves to each.
        self._low = np.full(len(priors), -np.inf)
        self._high = np.full(len(priors), np.inf)
        for k, prior in enumerate(priors):
            if prior is None:
                continue
            self._kinds.setdefault((prior.distribution, prior.scale), {})[k] = prior
            self._low[k], self._high[k] = support(prior)
            if prior.truncated:
                self._log_totals[k] = math.log(probability(prior, low[k], high[k]))
                self._low[k] = max(self._low[k], low[k])
                self._high[k] = min(self._high[k], high[k])

    def __call__(self, values: Array) -> Array:
        """Return the log-density of each entry: 0 if it has no prior, and -inf outside the prior's support."""
        result = jnp.zeros_like(values)
        for (distribution, scale), priors in self._kinds.items():
            indices = np.array(list(priors))
            x = values[indices]
            if scale != "lin":
                x = jnp.log(x) if scale == "log" else jnp.log10(x)
            parameters = np.array([prior.parameters for prior in priors.values()], values.dtype).T
            result = result.at[indices].set(_FAMILIES[distribution].log_density(x, *parameters))
        is_outside = (values < self._low.astype(values.dtype)) | (values > self._high.astype(values.dtype))
        return jnp.where(is_outside, -jnp.inf, result - self._log_totals.astype(values.dtype))
