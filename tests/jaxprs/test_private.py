"""The names in JAX that we match on. If one of these fails, JAX has changed, and `private.py` must follow."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify, io_callback

import jaxode
from jaxode.jaxprs import private
from jaxode.jaxprs.interpreter import all_equations

X = np.arange(3.0)


def equation_of(function, *args):
    """Return the last equation in a function's trace."""
    return jax.make_jaxpr(function)(*args or (X,)).eqns[-1]


with_vjp = jax.custom_vjp(jnp.sin)
with_vjp.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))


@pytest.mark.parametrize("call", [jax.jit(jnp.sin), jax.checkpoint(jnp.sin), jax.nn.relu, with_vjp])
def test_every_kind_of_call_is_opened(call):
    np.testing.assert_allclose(private.evaluate_jaxpr(private.stored_call(equation_of(call)), X)[0], call(X))


@pytest.mark.parametrize("call", [jax.nn.relu, with_vjp])
def test_custom_rules_are_known_and_are_the_only_closures(call):
    equation = equation_of(call)
    closures = {name for name, x in equation.params.items() if hasattr(x, "call_wrapped") or callable(x)}
    assert equation.primitive.name in private.CUSTOM_DERIVATIVES and closures and closures <= private.DERIVATIVE_RULES


@pytest.mark.parametrize(
    "function",
    [
        with_vjp,
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: io_callback(np.sin, x, x),
        lambda x: jax.ffi.ffi_call("some", x)(x),
    ],
)
def test_what_has_no_forward_derivative(function):
    assert equation_of(function).primitive.name in private.WITHOUT_JVP


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda x: jnp.searchsorted(x, x[0]), {"searchsorted"}),
        (lambda x: jnp.interp(x[0], x, x), {"interp", "searchsorted"}),
        (lambda x: jnp.copysign(1.0, x), {"signbit"}),
    ],
)
def test_functions_of_the_library_are_recognised(function, names):
    assert set(map(private.library_function, all_equations(jax.make_jaxpr(function)(X)))) - {None} == names


def test_a_jitted_function_keeps_its_name():
    def doubled(x):
        return 2 * x

    assert list(map(private.jitted_name, all_equations(jax.make_jaxpr(jax.jit(doubled))(X)))) == ["doubled", None]


def test_the_parts_of_branches_loops_and_solves():
    def parts(reader, function):
        equation = equation_of(function, 1.0, 2.0, X)
        inputs = {id(atom): k for k, atom in enumerate(dict.fromkeys(equation.invars))}
        return reader(equation, [inputs[id(atom)] for atom in equation.invars])

    scan = parts(private.scan_of, lambda a, b, x: lax.scan(lambda c, row: (a * c + row, None), b, x, reverse=True))
    assert scan[1:] == ([0], [1], [2], 3, True)
    loop = parts(private.while_loop_of, lambda a, b, x: lax.while_loop(lambda x: x[0] < a, lambda x: x + b, x))
    assert loop[2:] == ([0], [1], [2])
    cond = parts(private.branches_of, lambda a, b, x: lax.cond(a > 0, jnp.sin, jnp.cos, x))
    assert (cond.index, len(cond.functions), cond.operands, cond.is_by_platform) == (0, 2, [1], False)
    assert parts(private.branches_of, lambda a, b, x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos))[-1]
    solve = equation_of(lambda a, b: lax.custom_linear_solve(lambda x: a * x, b, lambda _, b: b / a), 2.0, X)
    function, positions = private.linear_solve_of(solve)
    assert positions == [1, 2] and private.evaluate_jaxpr(function, 2.0, X)[0][2] == 1


@pytest.mark.parametrize(
    ("effectful", "is_threaded", "allows_derivative"),
    [
        (lambda x: jax.debug.print("{}", x), False, True),
        (lambda x: jax.debug.print("{}", x, ordered=True), True, True),
        (lambda x: checkify.check(x[0] > 0, "positive"), True, True),
        (lambda x: io_callback(np.sin, x, x), False, False),
        (lambda x: io_callback(np.sin, x, x, ordered=True), True, False),
    ],
)
def test_which_effects_are_threaded_and_which_allow_a_derivative(effectful, is_threaded, allows_derivative):
    (effect,) = jax.make_jaxpr(effectful)(X).effects
    assert (private.is_threaded(effect), private.allows_own_derivative(effect)) == (is_threaded, allows_derivative)


def test_no_other_file_reaches_into_jax():
    pattern = re.compile(r"jax\._src|_value_holders|eval_jaxpr\(|module_context|_nconsts|num_consts|\"_interp\"")
    files = [path for path in Path(jaxode.__file__).parent.rglob("*.py") if pattern.search(path.read_text())]
    assert [path.name for path in files] == ["private.py"]
