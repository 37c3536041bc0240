"""A model, its data and its free parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode.fit.batches import Batches, count_lanes
from jaxode.fit.data import Curve, Data, vector_model
from jaxode.fit.likelihood import Likelihood
from jaxode.fit.multistart import METHODS, MOST_PARAMETERS, Optimiser
from jaxode.fit.parameters import Free, Space
from jaxode.fit.result import Result
from jaxode.fit.store import FitStore

Parameters = Mapping[str, ArrayLike]
_FEWEST_LANES = 8  # A profile has use for a few, even after a fit from one start.


class Problem:
    """The problem of fitting a function to data.

    Its methods take a dict of the parameters on the linear scale, and work under `jit`, `vmap` and `grad`.

    Args:
        predict: A JAX function from such a dict to what is shaped like `data`. It may return a `Solution` instead,
            whose `ys` are then the prediction, and whose status says why a start failed.
        data: An array or any pytree of them. NaN is a missing value.
        parameters: A `Free` for each name.
        sigma: The size of the noise: its standard deviation, or for Laplace noise its scale. It is a number or an
            array; the name of a parameter; a pytree of those, shaped like `data`; a function `sigma(p, prediction)`
            that gives any of these; or a `Free`, which adds the parameter "sigma".
        noise: "normal", "laplace", "log-normal", "log-laplace", "log10-normal" or "log10-laplace"; or a pytree of them.
            With a logarithm, `sigma` is that of the logarithm.

    Example:
        >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
        >>> print(f"{line.fit(starts=4).best['a']:.3f}")
        1.980
    """

    def __init__(
        self,
        predict: Callable[[dict[str, Array]], Any],
        data: Any,
        parameters: Mapping[str, Free],
        *,
        sigma: Any = 1.0,
        noise: Any = "normal",
    ) -> None:
        if not callable(predict) or not isinstance(parameters, Mapping):
            raise TypeError("Problem takes a function of a dict, the data, and a dict of fit.Free(low, high) by name.")
        if isinstance(sigma, Free):
            if "sigma" in parameters:
                raise ValueError('There is a parameter "sigma" already. To use it, pass sigma="sigma".')
            parameters = {**parameters, "sigma": sigma}
            sigma = "sigma"
        space = Space(parameters)
        measured = Data(data, noise)
        model = vector_model(predict, measured, sigma, space)
        jax.eval_shape(model, jax.ShapeDtypeStruct((len(space.names),), jax.dtypes.canonicalize_dtype(float)))
        measured.check_sigma(sigma)
        self._set_up(
            Likelihood(space=space, measurements=measured.measurements, predict=model),
            parameters,
            measured.unpack,
            measured.series,
        )

    def _set_up(
        self,
        likelihood: Likelihood,
        parameters: Mapping[str, Free],
        unpack: Callable[[Array], Any],
        series: Callable[[], list[Curve]],
    ) -> None:
        """`unpack` gives a vector of predictions the shape of the data, and `series` lists the curves in a plot."""
        self.parameters = dict(parameters)
        self._likelihood = likelihood
        self._series = series
        self._space = likelihood.space
        self._evaluate = jax.jit(likelihood.evaluate)
        self._log_likelihood = jax.jit(likelihood.log_likelihood)
        self._predict = jax.jit(likelihood.predict)
        self._unpack = unpack
        self._batches = lru_cache(maxsize=4)(partial(Batches, likelihood))

    def simulate(self, p: Parameters) -> Any:
        """Return the prediction, shaped like the data."""
        return self._unpack(self._predict(self._space.pack(p)).values)

    def log_likelihood(self, p: Parameters) -> Array:
        """Return the logarithm of the data's density, with all its constants. It is NaN if a solve fails."""
        return self._log_likelihood(self._space.pack(p))

    def log_prior(self, p: Parameters) -> Array:
        """Return the logarithm of the prior density. A parameter that has no prior adds nothing."""
        return jnp.sum(self._space.log_priors(self._space.pack(p)))

    def chi2(self, p: Parameters) -> Array:
        """Return the sum of the squared residuals, each in units of its sigma."""
        return self._evaluate(self._space.pack(p)).chi2

    def objective(self, p: Parameters) -> Array:
        """Return what a fit minimises: minus the log-likelihood, less the log-prior."""
        return self._evaluate(self._space.pack(p)).objective

    def fit(
        self,
        starts: int | Parameters = 100,
        seed: int = 0,
        *,
        method: str = "auto",
        max_iterations: int = 1000,
        store: str | os.PathLike[str] | None = None,
        devices: Sequence[jax.Device] | None = None,
        progress: bool = True,
    ) -> Result:
        """Minimise the objective from many starts. On Ctrl-C, return what has been found so far.

        Args:
            starts: How many to draw. Or a dict of the starts themselves, each with one value or an array of them.
            seed: For drawing them.
            method: "gauss-newton" uses the Jacobian of the prediction, and "bfgs" only the gradient. "auto" begins with
                the first, unless the Jacobian is too large, and goes on with the second.
            max_iterations: The most steps that a start may try.
            store: A file in which to keep each start as it ends. Those that it holds are not run again.
            devices: The devices to share the starts between. By default all those of this process.
            progress: Whether to show a progress bar.
        """
        if not 0 < len(self._space.names) <= MOST_PARAMETERS:
            raise ValueError(
                f"fit takes from 1 to {MOST_PARAMETERS:,} numbers to estimate; got {len(self._space.names):,}. "
                "For more, minimise objective with optax."
            )
        if method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}.")
        _check_count("max_iterations", max_iterations, least=1)
        devices = tuple(jax.local_devices() if devices is None else devices)
        if not devices:
            raise ValueError("devices must list at least one device.")
        rows = self._starts(starts, seed)
        batches = self._batches(devices, count_lanes(self._likelihood, devices, max(len(rows), _FEWEST_LANES)))
        optimiser = Optimiser(
            likelihood=self._likelihood, batches=batches, method=method, max_iterations=max_iterations
        )
        endings = optimiser.run(rows, None if store is None else FitStore(store, self._space, rows), progress)
        return Result(self, optimiser, endings)

    def _starts(self, starts: int | Parameters, seed: int) -> np.ndarray:
        if isinstance(starts, Mapping):
            return self._space.pack_starts(starts)
        _check_count("starts", starts, least=1)
        _check_count("seed", seed, least=0)
        return self._space.draw(starts, seed)

    def __repr__(self) -> str:
        return f"<fit.Problem: {len(self._space.names):,} parameters, {len(self._likelihood.present):,} measurements>"


def _check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
