"""Evaluate a likelihood at many points at once, on all the devices."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxode.fit.likelihood import Evaluation, Likelihood

Results = TypeVar("Results")

_JACOBIAN_ENTRIES = 2**24  # In all the lanes of one device together.
_MOST_LANES = {True: 128, False: 4096}  # For each device, by whether it is a CPU.


class Batches:
    """The compiled functions of a likelihood. Each takes rows of the optimiser's variables, and returns NumPy arrays.

    They are compiled for one number of lanes. A lane that has no point holds NaN, so that its solves end at once.

    Args:
        likelihood: What to evaluate.
        devices: Those to share the lanes between.
        lanes: How many there are, which is a multiple of the number of devices.
    """

    def __init__(self, likelihood: Likelihood, devices: Sequence[jax.Device], lanes: int) -> None:
        self.lanes = lanes
        self._mesh = Mesh(np.array(devices), ("starts",))
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.evaluate: Callable[[np.ndarray], Evaluation] = self._batched(likelihood.at)
        self.gradient = self._batched(likelihood.gradient)
        self.gauss_newton = self._batched(likelihood.gauss_newton)

    def _batched(self, function: Callable[[Array], Results]) -> Callable[[np.ndarray], Results]:
        batch = jax.vmap(function)
        split = jax.P("starts")
        if self._mesh.size > 1:
            batch = jax.shard_map(batch, mesh=self._mesh, in_specs=split, out_specs=split, check_vma=False)
        compiled = jax.jit(batch)
        where = jax.NamedSharding(self._mesh, split) if self._mesh.size > 1 else self._mesh.devices[0]
        # Consecutive points go to different devices, so that each has its share of the last few.
        order = np.arange(self.lanes).reshape(self._mesh.size, -1).T.ravel()

        def run(points: np.ndarray) -> Results:
            places = order[: len(points)]
            padded = np.full((self.lanes, points.shape[1]), np.nan, self.dtype)
            padded[places] = points
            with jax.debug_nans(False), jax.enable_x64(self.dtype == np.float64):
                results = compiled(jax.device_put(padded, where))
            return jax.tree.map(lambda x: np.asarray(x)[places].astype(float), results)

        return run


def count_lanes(likelihood: Likelihood, devices: Sequence[jax.Device], starts: int) -> int:
    """Return how many of some starts to run at once. It is a power of two for each device, so that it recurs."""
    entries = max(len(likelihood.present), len(likelihood.space.names)) * len(likelihood.space.names)
    most = min(max(_JACOBIAN_ENTRIES // entries, 1), _MOST_LANES[devices[0].platform == "cpu"])
    wanted = -(-starts // len(devices))
    return len(devices) * min(2 ** (wanted - 1).bit_length(), 2 ** (most.bit_length() - 1))
