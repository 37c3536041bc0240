"""Compile a call that is made outside any transformation for an early result, rather than for speed.

Such a call solves one member, which takes milliseconds. Optimising its code would take a second.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxode.backends import cache
from jaxode.backends.keys import Unrepeatable, key_of
from jaxode.backends.platforms import default_platform
from jaxode.driver.problem import FlatProblem
from jaxode.jaxprs.private import UNOPTIMISED_XLA, is_transforming

Parameters = ParamSpec("Parameters")
Operand = TypeVar("Operand")
Results = TypeVar("Results")

# LLVM takes about 40 microseconds to optimise an operation, and saves about 2 ns each time that it runs.
_ATTEMPTS_TO_BREAK_EVEN = 20_000
_MOST_ATTEMPTS = 100_000  # In one call. With more allowed, it might lose many times what it saves.
# Larger systems are mostly loops, whose few operations run many times in each step.
_MOST_EQUATIONS = 250
_MOST_WORK = 20_000  # Operations in one evaluation of f.


def is_eager() -> bool:
    """Tell whether a call would run at once, on a CPU."""
    return not is_transforming() and default_platform() == "cpu"


def is_brief(problem: FlatProblem, max_steps: int, attempts: int) -> bool:
    """Tell whether a solve should do without optimised code.

    Args:
        problem: What is solved.
        max_steps: The most steps that this call may try.
        attempts: How many steps earlier calls have tried without optimised code.
    """
    is_small = problem.size <= _MOST_EQUATIONS and problem.cost.work <= _MOST_WORK and not problem.cost.has_loops
    has_broken_even = attempts >= _ATTEMPTS_TO_BREAK_EVEN
    return is_small and max_steps <= _MOST_ATTEMPTS and not has_broken_even and not problem.effects


def brief_jit(function: Callable[Parameters, Results], **options: Any) -> Callable[Parameters, Results]:
    """Like `jax.jit`, for a function that does little work. XLA does not optimise it for an eager call."""
    usual = jax.jit(function, **options)
    unoptimised = jax.jit(function, compiler_options=UNOPTIMISED_XLA, **options)

    @wraps(function)
    def call(*args: Parameters.args, **named: Parameters.kwargs) -> Results:
        return (unoptimised if is_eager() else usual)(*args, **named)

    return call


def stored_program(
    function: Callable[[Operand], Results], operand: Operand, recipe: object
) -> Callable[[Operand], Results]:
    """Compile a function of one pytree without optimising it, or take what an earlier process compiled.

    Args:
        function: What to compile.
        operand: The shapes of its argument.
        recipe: All that the function depends on, or None if that is unknown.
    """
    jitted = jax.jit(function, compiler_options=UNOPTIMISED_XLA)
    key = None
    # An executable is bound to its device, where `jit` follows its arguments.
    if recipe is not None and cache.folder() is not None and jax.device_count() == 1:
        settings = repr(sorted(jax.config.values.items())), os.environ.get("XLA_FLAGS")
        with suppress(Unrepeatable):
            key = key_of("program", recipe, settings, jax.tree.flatten(operand))
    if key is None:
        return jitted
    traced = jitted.trace(operand)
    if (stored := cache.read(key)) is not None:
        arguments = jax.tree.structure(((operand,), {}))  # One by position, and none by keyword.
        return deserialize_and_load(stored, arguments, jax.tree.structure(traced.out_info))
    compiled = traced.lower().compile()
    with suppress(ValueError, NotImplementedError):  # JAX cannot store one whose constants have become arguments.
        cache.write(key, serialize(compiled)[0])
    return compiled
