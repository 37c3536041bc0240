"""When a model is at rest, whatever its unit of time.

A bound on the rates alone would take a slow model for one at rest. Here each rate must be so small that it could not
move its state by the tolerance in a very long time; or else be no more than the rounding of the fluxes that it sums.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxode.core.types import UserFunction
from jaxode.events import SteadyState
from jaxode.methods import named

_LEAST_DURATION = 1e6  # In the model's unit. After that, the very long time is as long as the solve has lasted.
_ROUNDINGS = 1000  # Of its fluxes, below which a rate counts as zero. More would accept rest sooner, and less surely.
# A state that grows for ever ends up so large that its rate looks like rounding. But that rate has made all of it,
# where rounding could have made only this share.
_MOST_DRIFT = 1e-2
# State i is changed by the fraction cos(frequency i^1.5 + phase), in two ways, to find the sizes of the fluxes. The
# numbers need only be irregular, so that fluxes which cancel in a rate are unlikely to cancel in both responses.
_FREQUENCIES = [2.4, 0.9]
_PHASES = [[1], [0]]
_IRREGULAR_POWER = 1.5
_NOT_AT_REST = ("saveat", "observe", "dense", "dt", "doses", "events", "resume")


def check_options(options: Mapping[str, object]) -> None:
    """Refuse the options of `solve` with which no steady state could be found, or that make no sense for one."""
    for name in _NOT_AT_REST:
        if options.get(name) is not None:
            raise ValueError(f"A steady state takes no {name}.")
    if not named(options.get("method", "auto")).may_be_stiff:  # type: ignore[arg-type]
        raise ValueError(
            f"The steps of method={options['method']!r} stay short at rest, so it never gets there. "
            'For a steady state use "auto", or a stiff method such as "rodas5p".'
        )


def at_rest(f: UserFunction, t0: ArrayLike, rtol: ArrayLike, atol: ArrayLike) -> SteadyState:
    """Return the terminal event for a solve from t0, for an f whose state is a vector.

    With the elapsed time T = t - t0, the model is at rest once, for every state i,

        |f_i| <= (atol + rtol |y_i|) / max(T, _LEAST_DURATION) + min(_ROUNDINGS eps flux_i, _MOST_DRIFT |y_i| / T).

    The size flux_i of the terms in f_i is estimated as the sum of |J (w y)|_i over two irregular vectors w, where J is
    the Jacobian of f.
    """

    def excess(t: Array, y: Array, args: Any) -> Array:
        """Return the largest ratio of a rate to its bound, less 1."""
        now, y, args = lax.stop_gradient((t, y, args))
        info = jnp.finfo(y.dtype)
        rates, response = jax.linearize(lambda y: f(now, y, args), y)
        angles = np.outer(_FREQUENCIES, np.arange(len(y)) ** _IRREGULAR_POWER) + _PHASES
        waves = np.cos(angles).astype(y.dtype)
        fluxes = sum(jnp.abs(jnp.nan_to_num(response(wave * y), posinf=0, neginf=0)) for wave in waves)
        tolerance = lax.stop_gradient(atol + rtol * jnp.abs(y)) / jnp.maximum(now - t0, _LEAST_DURATION)
        drift = _MOST_DRIFT * jnp.abs(y) / jnp.maximum(now - t0, info.tiny)
        rounding = jnp.minimum(_ROUNDINGS * info.eps * fluxes, drift)
        allowed = tolerance + rounding + info.tiny
        # The time at which rounding lets this fall through zero has no meaning, so it is given no derivative: t - now
        # is 0, and is the only term here that has one.
        return jnp.max(jnp.abs(rates) / allowed) - 1 - (t - now)

    return SteadyState(excess, direction=-1)
