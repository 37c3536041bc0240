"""Refuse a derivative of a path whose mean would not be the derivative of the mean.

The two agree only if the path is continuous in the input. A first passage is not, nor a crossing of a jump in f; and a
Brownian path has no slope in the time.
"""

from collections.abc import Callable
from operator import attrgetter

import jax
from jax import Array

from jaxode.core.types import Parameters, present
from jaxode.driver.problem import Inputs, Point
from jaxode.jaxprs.liveness import needs
from jaxode.sensitivity.active import Leaves
from jaxode.stochastic.dynamics import PathDynamics

# The fields of `Inputs` that hold times, and what an error calls each.
_TIMES = {"t0": "t_span", "t1": "t_span", "saveat": "saveat", "stops": "the time of a dose or a breakpoint"}
_DIFFERENCES = "take differences of the mean, with the same keys on both sides"


def check_unbiased(dynamics: PathDynamics, active: Leaves, p: Parameters) -> None:
    """Raise an error that says why a derivative in the active leaves of p would be biased, if it would."""
    problem = dynamics.path.problem
    order = dynamics.order + 1

    def depends_on_active(function: Callable[[Inputs], Array | None]) -> bool:
        """Tell whether the trace of a function's tangent reads the direction dp."""

        def tangent(p: Parameters, dp: list[Array]) -> Array | None:
            return active.jvp(lambda _, p: function(dynamics.inputs(p)), x=None, p=p, dx=None, dp=dp)

        are_read = needs(jax.make_jaxpr(tangent)(p, active.pick(p))).inputs
        return any(are_read[-len(active.positions) :])

    def switch_clocks(inputs: Inputs) -> Array:
        """Evaluate the functions that pass through zero at the switches on time. Only their trace matters."""
        point = Point(t=inputs.t0, y=inputs.y0, side=inputs.t0)
        clock = problem.switch.clock if order == 1 else present(problem.switch.clock_with_kinks)
        return clock(point, inputs, point)

    if problem.events:
        raise _refusal("through an event, since a first passage jumps as the inputs change", f"Instead {_DIFFERENCES}.")
    if problem.found.surfaces(order) is not None or problem.found.invalidates_derivative(order):
        what = "jump" if order == 1 else "jump or have a kink"
        raise _refusal(f"where f or g may {what} as the state moves", f"Smooth it, say with tanh; or {_DIFFERENCES}.")
    if order > 1 and problem.project is not None:
        raise _refusal("of the second order with nonnegative, which has a kink", f"Instead {_DIFFERENCES}.")
    hold = f"Hold it fixed with jax.lax.stop_gradient, or {_DIFFERENCES}."
    for field, name in _TIMES.items():
        if depends_on_active(attrgetter(field)):
            raise _refusal(f"in {name}, since a Brownian path has no slope in the time", hold)
    forcing = problem.found.forcing
    if forcing is not None and forcing.switching and depends_on_active(switch_clocks):
        raise _refusal("in the time of a switch in f or g", f"Smooth the switch, say with tanh. {hold}")


def _refusal(case: str, remedy: str) -> ValueError:
    return ValueError(f"With noise, jaxode takes no derivative {case}: path by path it would be biased. {remedy}")
