"""Evaluate a likelihood at many points at once, on all the devices."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxode.fit.likelihood import Evaluation, Likelihood

Results = TypeVar("Results")

# The most entries in the Jacobians of all the lanes of one device, which bounds their memory: 128 MiB in float64.
_JACOBIAN_ENTRIES = 2**24
# The most lanes on each device, by whether it is a CPU. More keep a device busier, but stand idle towards the end.
_MOST_LANES = {True: 128, False: 4096}


class Batches:
    """The compiled functions of a likelihood. Each takes rows of the optimiser's variables, and returns NumPy arrays.

    They are compiled for one number of lanes. A lane that has no point holds NaN, so that its solves end at once.

    Args:
        likelihood: What to evaluate.
        devices: The devices to share the lanes between.
        lanes: The most points in one call, which is a multiple of the number of devices.

    Attributes:
        dtype: The precision in which the devices work. The results are converted to float64.
        evaluate: `Likelihood.at`, for points of shape (count, variables).
        gradient: `Likelihood.gradient`, for such points.
        gauss_newton: `Likelihood.gauss_newton`, for such points.
    """

    def __init__(self, likelihood: Likelihood, devices: Sequence[jax.Device], lanes: int) -> None:
        self.lanes = lanes
        self._mesh = Mesh(np.array(devices), ("starts",))
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        self.evaluate: Callable[[np.ndarray], Evaluation] = self._batched(likelihood.at)
        self.gradient = self._batched(likelihood.gradient)
        self.gauss_newton = self._batched(likelihood.gauss_newton)

    def _batched(self, function: Callable[[Array], Results]) -> Callable[[np.ndarray], Results]:
        """Turn a JAX function of one point into a compiled function of up to `lanes` points."""
        batch = jax.vmap(function)
        split = jax.P("starts")
        if self._mesh.size > 1:
            batch = jax.shard_map(batch, mesh=self._mesh, in_specs=split, out_specs=split, check_vma=False)
        compiled = jax.jit(batch)
        placement = jax.NamedSharding(self._mesh, split) if self._mesh.size > 1 else self._mesh.devices[0]
        # Consecutive points go to different devices, so that each has its share of the last few.
        lane_of_point = np.arange(self.lanes).reshape(self._mesh.size, -1).T.ravel()

        def run(points: np.ndarray) -> Results:
            """Pad the points with NaN to fill the lanes, evaluate them, and drop the padding."""
            used_lanes = lane_of_point[: len(points)]
            padded = np.full((self.lanes, points.shape[1]), np.nan, self.dtype)
            padded[used_lanes] = points
            with jax.debug_nans(False), jax.enable_x64(self.dtype == np.float64):
                results = compiled(jax.device_put(padded, placement))
            return jax.tree.map(lambda x: np.asarray(x)[used_lanes].astype(float), results)

        return run


def count_lanes(likelihood: Likelihood, devices: Sequence[jax.Device], starts: int) -> int:
    """Return how many starts to run at once.

    It is a power of two for each device, so that fits with similar numbers of starts share their compiled code.
    """
    parameters = len(likelihood.space.names)
    entries = max(len(likelihood.present), parameters) * parameters  # In the Jacobian or the Hessian, if larger.
    is_cpu = devices[0].platform == "cpu"
    most = min(max(_JACOBIAN_ENTRIES // entries, 1), _MOST_LANES[is_cpu])
    wanted = -(-starts // len(devices))
    wanted_rounded_up = 2 ** (wanted - 1).bit_length()
    most_rounded_down = 2 ** (most.bit_length() - 1)
    return len(devices) * min(wanted_rounded_up, most_rounded_down)
