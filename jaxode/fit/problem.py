"""A model, its data and its free parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from numbers import Integral
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxode.fit.batches import Batches, count_lanes
from jaxode.fit.data import Data, DataSeries, vector_model
from jaxode.fit.likelihood import Likelihood
from jaxode.fit.multistart import METHODS, MOST_PARAMETERS, Optimiser
from jaxode.fit.parameters import Free, Space
from jaxode.fit.result import Result
from jaxode.fit.store import FitStore

Parameters = Mapping[str, ArrayLike]
_FEWEST_LANES = 8  # A profile has use for a few, even after a fit from one start.
_CACHED_BATCHES = 4  # A problem keeps its compiled code for so many combinations of devices and lanes.


class Problem:
    """The problem of fitting a function to data.

    Its methods take a dict of the parameters on the linear scale, and work under `jit`, `vmap` and `grad`.

    Args:
        predict: A JAX function from a dict of the parameters to a prediction shaped like `data`. It may return a
            `Solution` instead, whose `ys` are then the prediction, and whose status says why a start failed.
        data: An array or any pytree of them. NaN is a missing value.
        parameters: A `Free` for each name.
        sigma: The size of the noise: its standard deviation, or for Laplace noise its scale. It is a number or an
            array; the name of a parameter; a pytree of those, shaped like `data`; a function `sigma(p, prediction)`
            that gives any of these; or a `Free`, which adds the parameter "sigma".
        noise: "normal", "laplace", "log-normal", "log-laplace", "log10-normal" or "log10-laplace"; or a pytree of them.
            With a logarithm, `sigma` is the size of the noise in the logarithm.

    Attributes:
        parameters: The `Free` for each name, with "sigma" among them if that is estimated.
    Examples:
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
        likelihood = Likelihood(space=space, measurements=measured.measurements, predict=model)
        self._set_up(likelihood, parameters, unpack=measured.unpack, series=measured.series)

    def _set_up(
        self,
        likelihood: Likelihood,
        parameters: Mapping[str, Free],
        unpack: Callable[[Array], Any],
        series: Callable[[], list[DataSeries]],
    ) -> None:
        """Finish building a problem. `petab.Problem` calls this too, with a likelihood of its own.

        Args:
            likelihood: The model with its data.
            parameters: A `Free` for each name.
            unpack: Gives a vector of predictions the shape of the data.
            series: Lists the curves in a plot.
        """
        self.parameters = dict(parameters)
        self._likelihood = likelihood
        self._series = series
        self._space = likelihood.space
        self._evaluate = jax.jit(likelihood.evaluate)
        self._log_likelihood = jax.jit(likelihood.log_likelihood)
        self._predict = jax.jit(likelihood.predict)
        self._unpack = unpack
        self._batches = lru_cache(maxsize=_CACHED_BATCHES)(partial(Batches, likelihood))

    def simulate(self, p: Parameters) -> Any:
        """Evaluate the model.

        Args:
            p: A value for each parameter, on the linear scale.

        Returns:
            The prediction, shaped like the data.

        Examples:
            >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
            >>> print(line.simulate({"a": 2.0}))
            [0. 2. 4.]
        """
        return self._unpack(self._predict(self._space.pack(p)).values)

    def log_likelihood(self, p: Parameters) -> Array:
        """Evaluate the logarithm of the data's density, with all its constants.

        Args:
            p: A value for each parameter, on the linear scale.

        Returns:
            A scalar, which is NaN if a solve fails.

        Examples:
            >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
            >>> print(f"{line.log_likelihood({'a': 2.0}):.3f}")
            3.151
        """
        return self._log_likelihood(self._space.pack(p))

    def log_prior(self, p: Parameters) -> Array:
        """Evaluate the logarithm of the prior density.

        Args:
            p: A value for each parameter, on the linear scale.

        Returns:
            A scalar: the sum over the parameters. A parameter that has no prior adds nothing.

        Examples:
            >>> from jaxode.fit import Prior
            >>> problem = Problem(lambda p: p["a"], 2.0, {"a": Free(0, 10, prior=Prior("uniform", 0, 10))})
            >>> print(f"{problem.log_prior({'a': 2.0}):.3f}")
            -2.303
        """
        return jnp.sum(self._space.log_priors(self._space.pack(p)))

    def chi2(self, p: Parameters) -> Array:
        """Sum the squared residuals, each in units of its sigma.

        Args:
            p: A value for each parameter, on the linear scale.

        Returns:
            A scalar. Missing values add nothing.

        Examples:
            >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
            >>> print(f"{line.chi2({'a': 2.0}):.3f}")
            2.000
        """
        return self._evaluate(self._space.pack(p)).chi2

    def objective(self, p: Parameters) -> Array:
        """Evaluate what a fit minimises: minus the log-likelihood, less the log-prior.

        Args:
            p: A value for each parameter, on the linear scale.

        Returns:
            A scalar, which is NaN if a solve fails.

        Examples:
            >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
            >>> value, gradient = jax.value_and_grad(line.objective)({"a": 2.0})
            >>> print(f"{value:.3f} {gradient['a']:.1f}")
            -3.151 10.0
        """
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
    ) -> Result[Self]:
        """Minimise the objective from many starts. On Ctrl-C, return what has been found so far.

        Args:
            starts: How many starts to draw. Or a dict of the starts themselves, with one value or an array of values
                for each parameter.
            seed: The seed from which the starts are drawn.
            method: "gauss-newton" uses the Jacobian of the prediction, and "bfgs" only the gradient. "auto" begins with
                Gauss-Newton, unless the Jacobian is too large, and goes on with BFGS.
            max_iterations: The most steps that a start may try.
            store: A file in which to keep each start as it ends. Starts that the file holds are not run again.
            devices: The devices to share the starts between. By default, all the devices of this process.
            progress: Whether to show a progress bar.

        Returns:
            A `Result`, with the starts from best to worst.

        Examples:
            >>> line = Problem(lambda p: p["a"] * np.arange(3), [0.0, 2.1, 3.9], {"a": Free(0, 10)}, sigma=0.1)
            >>> print(line.fit(starts={"a": [1.0, 5.0]}).estimates["a"].round(2))
            [1.98 1.98]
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
        lanes = count_lanes(self._likelihood, devices, starts=max(len(rows), _FEWEST_LANES))
        batches = self._batches(devices, lanes)
        optimiser = Optimiser(
            likelihood=self._likelihood, batches=batches, method=method, max_iterations=max_iterations
        )
        opened_store = None if store is None else FitStore(store, self._space, rows)
        endings = optimiser.run(rows, opened_store, progress)
        return Result(self, optimiser, endings)

    def _starts(self, starts: int | Parameters, seed: int) -> np.ndarray:
        """Return a row of values for each start, from either form of the argument `starts`."""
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
