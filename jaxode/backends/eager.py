"""Compile a call that is made outside any transformation for an early result, rather than for speed.

Such a call solves one member, which takes milliseconds. Optimising its code would take a second.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from jaxode.backends.platforms import default_platform
from jaxode.driver.problem import Problem
from jaxode.jaxprs.private import UNOPTIMISED_XLA, is_transforming

Parameters = ParamSpec("Parameters")
Results = TypeVar("Results")

# LLVM takes about 40 microseconds to optimise an operation, and saves about 2 ns each time that it runs.
_ATTEMPTS_TO_BREAK_EVEN = 20_000
_MOST_ATTEMPTS = 100_000  # In one call. With more allowed, it might lose many times what it saves.
# Larger systems are mostly loops, whose few operations run many times in each step.
_MOST_EQUATIONS, _MOST_WORK = 100, 20_000


def is_eager() -> bool:
    """Tell whether a call would run at once, on a CPU."""
    return not is_transforming() and default_platform() == "cpu"


def is_brief(problem: Problem, max_steps: int, attempts: int) -> bool:
    """Tell whether a solve should do without optimised code, given how many steps have been tried without it."""
    is_small = problem.size <= _MOST_EQUATIONS and problem.cost.work <= _MOST_WORK and not problem.cost.has_loops
    return is_small and max_steps <= _MOST_ATTEMPTS and attempts < _ATTEMPTS_TO_BREAK_EVEN and not problem.effects


def brief_jit(function: Callable[Parameters, Results], **options: Any) -> Callable[Parameters, Results]:
    """Like `jax.jit`, for a function that does little work. XLA does not optimise it for an eager call."""
    usual, unoptimised = jax.jit(function, **options), jax.jit(function, compiler_options=UNOPTIMISED_XLA, **options)

    @wraps(function)
    def call(*args: Parameters.args, **named: Parameters.kwargs) -> Results:
        return (unoptimised if is_eager() else usual)(*args, **named)

    return call
