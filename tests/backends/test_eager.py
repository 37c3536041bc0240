"""Calls outside any transformation, which are compiled for an early result."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.backends import eager, native
from jaxode.problems import SWEEPS
from tests.helpers import output_of, start_python


@pytest.fixture
def levels(monkeypatch):
    """Whether each kernel that LLVM is given is to be optimised."""
    seen, compile_it = [], native._machine_code
    monkeypatch.setattr(native, "_machine_code", lambda text, level: seen.append(level) or compile_it(text, level))
    return seen


@pytest.mark.parametrize("name", ["reactor", pytest.param("repressilator", marks=pytest.mark.slow)])
def test_unoptimised_code_gives_the_bits_that_a_batch_gives(name, levels):
    sweep = SWEEPS[name]
    members = sweep.parameters(5)

    def solve(k):
        return sweep.solve(k, 1e-7, saveat=np.linspace(*sweep.t_span, 7))

    alone = [solve(k) for k in members]
    assert levels == [False]
    batch = jax.jit(jax.vmap(solve))(members)
    assert levels == [False, True]
    np.testing.assert_array_equal([x.ys for x in alone], batch.ys)
    assert gc.isenabled()


def test_many_steps_get_optimised_code(levels):
    def solve(rate, **options):
        return jaxode.solve(lambda t, y, _: jnp.array([y[1], -rate * y[0]]), (0, 2000), np.ones(2), **options)

    first = solve(1.25, method="tsit5")
    calls = -(-eager._ATTEMPTS_TO_BREAK_EVEN // int(first.stats.steps + first.stats.rejected))
    for _ in range(calls - 1):
        solve(1.25, method="tsit5")
    assert levels == [False] and calls > 1
    np.testing.assert_array_equal(solve(1.25, method="tsit5").y, first.y)
    assert levels == [False, True]
    solve(1.75, method="tsit5", max_steps=10**6)
    assert levels == [False, True, True]


def test_a_call_on_constants_is_not_eager_inside_a_transformation():
    seen = []

    def look(x):
        seen.append(eager.is_eager())
        return x

    for transformed in (look, jax.jit(look), jax.vmap(look), jax.jacfwd(look), jax.jacrev(look), jax.checkpoint(look)):
        transformed(np.ones(1))
    assert seen == [True] + [False] * 5


def test_names_are_imported_when_they_are_first_used():
    script = """
        import sys, jaxode
        assert not {"jax", "scipy", "llvmlite", "jaxode.solve"} & set(sys.modules) and "sweep" in dir(jaxode)
        import jaxode.solve, jax
        assert jax.jit(lambda: jaxode.problems.SWEEPS and jaxode.sweep and jaxode.compat and 1.0)() == 1
        from jaxode import *
        assert callable(solve) and solve is jaxode.solve is sys.modules["jaxode.solve"].solve
        assert jaxode.status.Status is Status and not hasattr(jaxode, "nothing")
        print(sorted({"scipy.stats", "scipy.optimize", "scipy.integrate"} & set(sys.modules)))
    """
    assert output_of(start_python(script)).strip() == "[]"
