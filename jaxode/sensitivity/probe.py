"""Error control for the discrete adjoint.

Steps that suit the solution need not suit its derivative: at a steady state they may be of any length. So the replay
carries one tangent, the probe, in a direction that mixes all the inputs, and its steps must suit that too. No input may
drown the others in that mixture, so each gets a change that is typical for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxode.algebra.field import Scalar, Vector, finite, irregular, larger, least_atol
from jaxode.core.types import Parameters
from jaxode.driver.problem import FlatProblem, Settings
from jaxode.sensitivity.active import Active
from jaxode.sensitivity.tangent import Directions, tangent_problem

_MOST_BALANCED = 2_000  # Inputs. More are a network's weights, whose direction the members had better share.
_STATE_IN_ATOLS = 1e3  # Times 1 / rtol. The default tolerances are meant for a state of size 1.
# On the same steps a gradient is less accurate than the solution. At order 5 this costs a seventh more of them.
_SHARE_OF_TOLERANCE = 0.5
_SAMPLED = 0.37  # Of the span.
_FLAT_FROM = 5  # Beyond about this argument, the slope of tanh and its like tells little of that at 0.
_MORE_ATTEMPTS = 10
_LEAST_ATTEMPTS = 100_000  # The replay may make so many times the attempts that the solve may.


def probed(active: Active) -> Active:
    """Return the active leaves that can change the solution, rather than only where it is looked at."""
    return active.without("saveat", "t1")


@lru_cache(maxsize=256)
def probed_problem(active: Active) -> FlatProblem:
    """Extend a problem by a probe in some of its leaves."""
    return replace(tangent_problem(active, Directions.given(1)), has_probe=True)


def first_direction(active: Active, p: Parameters, settings: Settings) -> list[Array]:
    """Return an irregular direction, in which each input changes by what is typical for its kind."""
    inputs = active.problem.inputs(p)
    typical = dict(zip(active.positions, active.scales(p), strict=True))
    for position in active.only("y0").positions:
        typical[position] = _state_scales(inputs.y0, settings)
    for position in active.only("t0", "stops").positions:
        typical[position] = jnp.full_like(typical[position], _duration(settings))
    return active.irregular(list(typical.values()))


def is_balanced(active: Active) -> bool:
    """Tell whether each member makes a direction of its own."""
    return 0 < active.in_f.size <= _MOST_BALANCED


def balanced(active: Active, p: Parameters, settings: Settings, direction: list[Array]) -> list[Array]:
    """Shorten a direction in each input of f that is small by its units, as a capacitance is.

    An input below 1 may just be passing through zero, and then needs a change of order 1. The two cases are told apart
    by what such a change would do: it should not move any component by more than its own size.
    """
    in_f = active.in_f
    inputs = active.problem.inputs(p)
    found = active.problem.found
    scales = _state_scales(inputs.y0, settings)
    duration = _duration(settings)
    shake = scales * irregular(len(scales), scales.dtype)
    t = inputs.t0 + _SAMPLED * jnp.where(jnp.isinf(settings.span), 0, settings.span)
    y = inputs.y0 + jnp.abs(shake) / 8
    # A component that relaxes sooner than the span ends feels a change in f for only that long.
    relaxation = jnp.abs(jax.jvp(lambda y: active.problem.regularised_field(t, y, p), (y,), (shake,))[1])
    weights = irregular(len(y) + 1, y.dtype)[1:] / (scales / duration + relaxation)
    effects = in_f.vjp(partial(active.problem.regularised_field, t), y, p)[1](finite(weights))[1]
    for arguments, least in ((found.beside_poles, 0), (found.beside_fronts, _FLAT_FROM)):
        if unfelt := _effects_on(in_f, arguments, least, t, y, p):
            effects = [jnp.abs(a) + jnp.abs(b) for a, b in zip(effects, unfelt, strict=True)]
    if found.fronts_on_time:  # The size of a pulse is felt only within it.
        _, pullback = in_f.vjp(lambda y, p: found.within_fronts(active.problem.operands(t, y, p)), y, p)
        effects = [jnp.abs(a) + finite(jnp.abs(b)) for a, b in zip(effects, pullback(finite(weights))[1], strict=True)]

    leaves = dict(zip(active.positions, direction, strict=True))
    for position, effect, size in zip(in_f.positions, effects, in_f.sizes(p), strict=True):
        longest = larger(size, jnp.where(jnp.isfinite(effect), 1 / jnp.abs(effect), jnp.inf))
        leaves[position] = jnp.clip(leaves[position], -longest, longest)
    return list(leaves.values())


def _effects_on(
    in_f: Active, arguments: Callable[[Sequence[Array]], list[Array]], least: float, t: Scalar, y: Vector, p: Parameters
) -> list[Array]:
    """Return by what share of its size each input moves those of some arguments whose size is over the `least`.

    Far from 0, f does not feel the x of x / |x| or of a steep tanh(x). Near it, the slope is partly rounding, which a
    change that is far too long would make into a probe of noise.
    """
    problem = in_f.problem
    inputs = in_f.problem.inputs(p)

    def evaluate(place: tuple[Scalar, Vector], p: Parameters) -> list[Array]:
        return arguments(problem.operands(*place, p))

    if not (at_first := evaluate((inputs.t0, inputs.y0), p)):
        return []
    sampled, pullback = in_f.vjp(evaluate, (t, y), p)
    sizes = (jnp.abs(a) + jnp.abs(b) for a, b in zip(sampled, at_first, strict=True))
    return pullback([jnp.where(size > least, finite(1 / size), 0) for size in sizes])[1]


def probe_settings(settings: Settings, size: int) -> Settings:
    """Extend the settings for a state of some size. The probe's atol starts as the state's, and rises as it grows."""
    settings = settings.tightened(_SHARE_OF_TOLERANCE)
    atol = jnp.broadcast_to(settings.atol, size) + least_atol(settings.atol.dtype)
    attempts = jnp.clip(settings.max_steps, _LEAST_ATTEMPTS // _MORE_ATTEMPTS, (2**31 - 1) // _MORE_ATTEMPTS)
    return settings._replace(
        rtol=jnp.tile(settings.rtol, 2) if settings.rtol.ndim else settings.rtol,
        atol=jnp.tile(atol, 2),
        loosest_atol=jnp.concatenate([atol, jnp.full_like(atol, jnp.inf)]),
        max_steps=_MORE_ATTEMPTS * attempts,
        min_step=None,
    )


def _state_scales(y0: Vector, settings: Settings) -> Vector:
    scales = larger(jnp.abs(y0), finite(_STATE_IN_ATOLS * settings.atol / settings.rtol))
    return jnp.where(scales > 0, scales, jnp.where(jnp.any(scales > 0), jnp.max(scales), 1))


def _duration(settings: Settings) -> Scalar:
    return jnp.where(jnp.isinf(settings.span) | (settings.span == 0), 1, jnp.abs(settings.span))
