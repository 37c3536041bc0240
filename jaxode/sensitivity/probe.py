"""Error control for the discrete adjoint.

Steps that suit the solution need not suit its derivative: at a steady state they may be of any length. So the replay
carries one tangent, the probe, in a direction that mixes all the inputs, and its steps must suit that too. No input may
drown the others in that mixture, so each gets a change that is typical for it.

The direction is made in two stages. `first_direction` goes by the kind and size of each input. `balanced` then shortens
it in the inputs to which f turns out to be very sensitive.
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
from jaxode.sensitivity.active import ActiveInputs
from jaxode.sensitivity.directions import Directions
from jaxode.sensitivity.tangent import tangent_problem

_MOST_BALANCED = 2_000  # Inputs. More are a network's weights, whose direction the members had better share.
# A component counts as being at least this times atol / rtol in size. That is 1 at the default tolerances, which are
# meant for a state of size 1.
_STATE_IN_ATOLS = 1e3
# The share of the solve's tolerances that the replay keeps, since on the same steps a gradient is less accurate than
# the solution. At order 5 this costs a seventh more steps.
_SHARE_OF_TOLERANCE = 0.5
# Where f is sampled: at this share of the span, and off y0 by up to each component's size over this divisor. Nearer to
# the start the sample risks a special point, such as a zero; further off, a state that is not typical.
_SAMPLED_SHARE_OF_SPAN = 0.37
_SAMPLED_OFFSET_DIVISOR = 8
_FLAT_FROM = 5  # Beyond about this argument, the slope of tanh and its like tells little of their slope at 0.
_ATTEMPTS_OVER_SOLVE = 10  # The replay may make so many times the attempts that the solve may.
_LEAST_ATTEMPTS = 100_000  # It may make so many, however small max_steps is.
_LARGEST_INT32 = 2**31 - 1


def probed(active: ActiveInputs) -> ActiveInputs:
    """Return the active leaves that can change the solution, rather than only where it is looked at."""
    return active.without("saveat", "t1")


@lru_cache(maxsize=256)
def probed_problem(active: ActiveInputs) -> FlatProblem:
    """Extend a problem by a probe in the active leaves. Its parameters are (p, direction)."""
    return replace(tangent_problem(active, Directions.given(1)), has_probe=True)


def first_direction(active: ActiveInputs, p: Parameters, settings: Settings) -> list[Array]:
    """Return an irregular direction, in which each input changes by what is typical for its kind.

    That is the size of the state for y0, the length of the span for a time, and max(|x|, 1) for any other number x.
    """
    inputs = active.problem.inputs(p)
    typical = dict(zip(active.positions, active.scales(p), strict=True))
    for position in active.only("y0").positions:
        typical[position] = _state_scales(inputs.y0, settings)
    for position in active.only("t0", "stops").positions:
        typical[position] = jnp.full_like(typical[position], _duration(settings))
    return active.irregular(list(typical.values()))


def is_balanced(active: ActiveInputs) -> bool:
    """Tell whether each member makes a direction of its own, with `balanced`."""
    return 0 < active.in_f.size <= _MOST_BALANCED


def balanced(active: ActiveInputs, p: Parameters, settings: Settings, direction: list[Array]) -> list[Array]:
    """Shorten a direction in each input of f that is small by its units, as a capacitance is.

    An input below 1 may just be passing through zero, and then needs a change of order 1. The two cases are told apart
    by what such a change would do: it should not move any component by more than its own size. So

        |dp_j| <= max(|p_j|, 1 / |effect_j|)

    where effect_j is the relative change of the state for a unit change in p_j.
    """
    in_f = active.in_f
    effects = _effects_on_state(in_f, p, settings)
    leaves = dict(zip(active.positions, direction, strict=True))
    for position, effect, size in zip(in_f.positions, effects, in_f.sizes(p), strict=True):
        harmless = jnp.where(jnp.isfinite(effect), 1 / jnp.abs(effect), jnp.inf)
        longest = larger(size, harmless)
        leaves[position] = jnp.clip(leaves[position], -longest, longest)
    return list(leaves.values())


def _effects_on_state(in_f: ActiveInputs, p: Parameters, settings: Settings) -> list[Array]:
    """Estimate by what share of its size a unit change in each input of f moves the state, from one sample of f.

    A change df_i moves y_i by about df_i / (1 / duration + rate_i), where rate_i is how fast y_i relaxes: a component
    that relaxes sooner than the span ends feels the change for only that long. One VJP sums these shares over the
    components, with irregular signs. The result is shaped like the leaves of `in_f`.
    """
    problem = in_f.problem
    inputs = problem.inputs(p)
    found = problem.found
    scales = _state_scales(inputs.y0, settings)
    duration = _duration(settings)
    perturbation = scales * irregular(len(scales), scales.dtype)
    t = inputs.t0 + _SAMPLED_SHARE_OF_SPAN * jnp.where(jnp.isinf(settings.span), 0, settings.span)
    y = inputs.y0 + jnp.abs(perturbation) / _SAMPLED_OFFSET_DIVISOR

    _, response = jax.jvp(lambda y: problem.regularised_field(t, y, p), (y,), (perturbation,))
    relaxation = jnp.abs(response)  # About scale_i rate_i.
    weights = irregular(len(y) + 1, y.dtype)[1:] / (scales / duration + relaxation)
    _, pullback = in_f.vjp(partial(problem.regularised_field, t), y, p)
    _, effects = pullback(finite(weights))

    for arguments, least in ((found.pole_operands, 0), (found.front_operands, _FLAT_FROM)):
        if on_arguments := _effects_on_arguments(in_f, arguments, least, t, y, p):
            effects = [jnp.abs(a) + jnp.abs(b) for a, b in zip(effects, on_arguments, strict=True)]
    if found.fronts_on_time:  # The size of a pulse is felt only within it.
        _, pullback = in_f.vjp(lambda y, p: found.within_fronts(problem.operands(t, y, p)), y, p)
        _, within_fronts = pullback(finite(weights))
        effects = [jnp.abs(a) + finite(jnp.abs(b)) for a, b in zip(effects, within_fronts, strict=True)]
    return effects


def _effects_on_arguments(
    in_f: ActiveInputs,
    arguments: Callable[[Sequence[Array]], list[Array]],
    least: float,
    t: Scalar,
    y: Vector,
    p: Parameters,
) -> list[Array]:
    """Return by what share of its size a unit change in each input moves the arguments x of some steep functions in f.

    Far from 0, f does not feel the x of x / |x| or of a steep tanh(x). Near 0, the slope is partly rounding, which a
    change that is far too long would make into a probe of noise.

    Args:
        in_f: The active inputs that f depends on.
        arguments: Evaluates each x, from the inputs of the user's f.
        least: The size up to which an x is left out. The size is |x| at the start plus |x| at (t, y).
        t: The time at which to sample.
        y: The state at which to sample.
        p: The problem's parameters.

    Returns:
        The shares, shaped like the leaves of `in_f`; or an empty list if f has no such x.
    """
    problem = in_f.problem
    inputs = problem.inputs(p)

    def evaluate(point: tuple[Scalar, Vector], p: Parameters) -> list[Array]:
        return arguments(problem.operands(*point, p))

    at_start = evaluate((inputs.t0, inputs.y0), p)
    if not at_start:
        return []
    at_sample, pullback = in_f.vjp(evaluate, (t, y), p)
    sizes = (jnp.abs(a) + jnp.abs(b) for a, b in zip(at_sample, at_start, strict=True))
    _, effects = pullback([jnp.where(size > least, finite(1 / size), 0) for size in sizes])
    return effects


def probe_settings(settings: Settings, size: int) -> Settings:
    """Extend the settings of a solve whose state has some size to the replay, whose state is [y, probe].

    The probe's atol starts as the state's, and may rise without limit as the probe grows.
    """
    settings = settings.tightened(_SHARE_OF_TOLERANCE)
    atol = jnp.broadcast_to(settings.atol, size) + least_atol(settings.atol.dtype)
    max_steps = jnp.clip(
        settings.max_steps, _LEAST_ATTEMPTS // _ATTEMPTS_OVER_SOLVE, _LARGEST_INT32 // _ATTEMPTS_OVER_SOLVE
    )
    return settings._replace(
        rtol=jnp.tile(settings.rtol, 2) if settings.rtol.ndim else settings.rtol,
        atol=jnp.tile(atol, 2),
        loosest_atol=jnp.concatenate([atol, jnp.full_like(atol, jnp.inf)]),
        max_steps=_ATTEMPTS_OVER_SOLVE * max_steps,
        min_step=None,
    )


def _state_scales(y0: Vector, settings: Settings) -> Vector:
    """Return a typical size for each component: |y0|, or more if the tolerances imply more.

    A component for which both are zero takes the largest size of the others; or 1, if all are zero.
    """
    scales = larger(jnp.abs(y0), finite(_STATE_IN_ATOLS * settings.atol / settings.rtol))
    has_scale = scales > 0
    fallback = jnp.where(jnp.any(has_scale), jnp.max(scales), 1)
    return jnp.where(has_scale, scales, fallback)


def _duration(settings: Settings) -> Scalar:
    """Return the length of the span; or 1, if that is zero or infinite."""
    return jnp.where(jnp.isinf(settings.span) | (settings.span == 0), 1, jnp.abs(settings.span))
