"""What a user may pass, and what a mistake says."""

import pickle
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.__main__ import main
from tests.helpers import decay


@pytest.mark.parametrize(
    ("span", "y0"),
    [((0, 1), 1), ([0, 1], [1, 1]), (np.array([0, 1]), np.ones((2, 2), int)), (jnp.arange(2), [[1, 1.0]])],
)
def test_integers_lists_and_scalars(span, y0):
    sol = jaxode.solve(decay, span, y0, 1)
    assert sol.y.shape == np.shape(y0) and sol.y.dtype == np.float64
    np.testing.assert_allclose(sol.y, np.exp(-1), rtol=1e-6)


class Pair(NamedTuple):
    x: jax.Array
    rest: dict


class Rates(equinox.Module):
    k: jax.Array
    squash: callable
    power: int

    def __call__(self, t, y, args):
        return Pair(-self.k * y.x, {"z": self.squash(y.rest["z"]) * 0 + sum(1.0 for _ in range(args.power))})


def test_pytrees_and_equinox_modules(backend):
    def run(k):
        model = Rates(k, jnp.tanh, 3)
        return jaxode.solve(model, (0, 1), Pair(jnp.ones((2, 3)), {"z": 0.0}), model, saveat=[0.5, 1], backend=backend)

    sol = jax.vmap(run)(jnp.array([1.0, 2.0]))
    assert sol.ys.x.shape == (2, 2, 2, 3) and sol.stats["steps"].shape == (2,)
    np.testing.assert_allclose([sol.y.x[:, 0, 0], sol.y.rest["z"]], [np.exp([-1, -2]), [3, 3]], rtol=1e-5)


def test_the_state_sets_the_precision(backend):
    sol = jaxode.solve(decay, (0, 1), np.ones(2, np.float32), np.ones(2), saveat=[0.5], backend=backend)
    assert sol.y.dtype == sol.t.dtype == sol.ys.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "bdf", "radau5"])
def test_rank_promotion_may_be_forbidden(method):
    with jax.numpy_rank_promotion("raise"):
        gradient = jax.grad(lambda k: jaxode.solve(decay, (0, 1), jnp.ones(2), k, method=method, saveat=[1]).ys[0, 0])(
            1.0
        )
    assert gradient == pytest.approx(-np.exp(-1), rel=1e-4)


def test_no_second_compilation_and_no_stale_closure(caplog):
    def run(rate, k, end, rtol):
        return jaxode.solve(
            lambda t, y, k: -rate * k[0] * k[1] * y, (0, end), jnp.ones(2), k, rtol=rtol, saveat=[end / 2]
        ).y

    rates = np.array([1.0, 2.0])
    run(rates, (1.0, 1), 1.0, 1e-6)
    rates = rates * 1.5
    with jax.log_compiles():
        again = run(rates, (0.5, 2), 2.0, 1e-8)
    assert not [record for record in caplog.records if "Compiling" in record.message]
    np.testing.assert_allclose(again, np.exp([-3, -6]), rtol=1e-6)


def test_a_closure_that_changes_is_seen():
    box = {}

    @jax.custom_jvp
    def same(y):
        return y

    same.defjvp(lambda primals, tangents: (primals[0], box["slope"] * tangents[0]))

    def f(t, y, args):
        return box["rate"] * y

    for box["rate"] in (-1.0, -1.0000001, -2.0):
        assert jaxode.solve(f, (0, 1), 1.0, rtol=1e-10, atol=0).y == pytest.approx(np.exp(box["rate"]), rel=1e-9)
    for box["slope"] in (1.0, 2.0):
        assert jax.grad(lambda k: jaxode.solve(lambda t, y, k: same(k * 1.0), (0, 1), 0.0, k).y)(1.0) == pytest.approx(
            box["slope"]
        )


def test_float32_names_the_switch():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jaxode.solve(decay, (0, 1), 1.0, 1.0, rtol=1e-10)


MISTAKES = [
    ({"f": lambda t, y, k: y[:1]}, r"f returns must be shaped like y0, which is array\(2,\); got array\(1,\)"),
    ({"f": lambda t, y, k: {"a": y}}, r"array\(2,\); got {'a': array\(2,\)}"),
    ({"f": lambda t, y, k: 1j * y}, "complex where y0 is real"),
    ({"f": lambda t, y, k: np.sin(y)}, "jax.numpy in place of numpy"),
    ({"f": lambda t, y, k: y if t > 0 else -y}, "jnp.where in place of `if`"),
    ({"f": lambda t, y: y}, r"\(t, y, args\)"),
    ({"f": None}, "f must be a function"),
    ({"t_span": (0, 1, 2)}, "t_span must be a pair"),
    ({"t_span": (0, [1, 2])}, "t_span must be a real scalar"),
    ({"y0": "one"}, "y0 must be a number"),
    ({"y0": np.zeros(0)}, "y0 must hold at least one number"),
    ({"saveat": [0.5, 0.2]}, "saveat must be in order"),
    ({"saveat": [0.5, 1.1]}, "saveat must lie within t_span"),
    ({"saveat": 0.5}, "saveat must be a one-dimensional"),
    ({"observe": decay}, "give saveat too"),
    ({"method": "Rodas5"}, "Did you mean 'rodas5p'"),
    ({"backend": "gpu"}, "backend must be one of"),
    ({"sensitivity": "reverse"}, "sensitivity must be one of"),
    ({"controller": "pid"}, "controller must be one of"),
    ({"controller": "pi", "method": "bdf"}, "'gear', 'butcher'"),
    ({"rtol": -1}, "rtol must be 0 or more"),
    ({"rtol": 0, "atol": 0}, "cannot both be 0"),
    ({"atol": [1, 2, 3]}, "atol must be a scalar or shaped like y0"),
    ({"dt": -0.1}, "dt must be positive"),
    ({"dt": 0.1, "max_step": 1}, "cannot go with max_step"),
    ({"min_step": 2, "max_step": 1}, "min_step=2 exceeds max_step=1"),
    ({"max_steps": 0}, "max_steps must be a positive whole number"),
    ({"mass": np.eye(3)}, r"mass must have shape \(2, 2\)"),
    ({"events": [decay]}, "events must be a sequence of jaxode.Event"),
    ({"events": [jaxode.Event(lambda t, y, k: y[0] > 1)]}, "one real number that changes sign"),
    (
        {"events": [jaxode.Event(lambda t, y, k: t, reset=lambda t, y, k: 0.0)]},
        "reset 0 returns must be shaped like y0",
    ),
    ({"doses": jaxode.Doses([0.1, 0.2], np.ones((3, 2)))}, "leading axis of 2"),
    ({"doses": jaxode.Doses([0.1], np.ones((1, 3)))}, "amounts must be shaped like y0"),
    ({"nonnegative": [0, 1]}, "nonnegative must be True, or"),
]


@pytest.mark.parametrize(("change", "message"), MISTAKES)
def test_mistakes_name_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxode.solve(**{"f": decay, "t_span": (0, 1), "y0": np.ones(2), "args": 1.0} | change)


def test_empty_lists_of_times_are_allowed(backend):
    def run(k):
        return jaxode.solve(
            decay, (0, 1), 1.0, k, saveat=[], breakpoints=[], doses=jaxode.Doses([], np.zeros(0)), backend=backend
        )

    assert run(1.0).ys.shape == (0,)
    assert jax.grad(lambda k: run(k).y)(1.0) == pytest.approx(-np.exp(-1), rel=1e-5)


def test_a_solution_prints_a_summary():
    sol = jax.vmap(lambda y0: jaxode.solve(lambda t, y, _: y * y, (0, 1), y0))(jnp.array([0.1, 0.2, 2]))
    assert "Solution of 3 members" in repr(sol) and "2 SUCCESS, 1 STEP_TOO_SMALL" in repr(sol)
    assert "0.367879" in repr(jaxode.solve(decay, (0, 1), 1.0, 1.0, rtol=1e-9))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: jaxode.solve(decay, (0, 1), 1.0, 1.0).check())()


def test_the_command_line(capsys):
    assert main(["--problem", "hires", "--members", "20"]) == 0
    report = {line[:12].strip(): line[13:] for line in capsys.readouterr().out.splitlines()}
    assert report["back end"].startswith("kernel") and report["failures"] == "0 (20 SUCCESS)"
    assert float(report["error"].split(",")[0]) < 1e-5 and "members per second" in report["speed"]


def test_the_package_lists_its_names_before_they_are_imported_and_pickles_as_itself():
    assert set(jaxode.__all__) <= set(dir(jaxode))
    assert pickle.loads(pickle.dumps(jaxode)) is jaxode


def test_a_solve_runs_with_jit_disabled():
    with jax.disable_jit():
        sol = jaxode.solve(lambda t, y, k: -k * y, (0, 1), 1.0, 2.0, method="bs3", saveat=[0.5])
    assert sol.ys[0] == pytest.approx(np.exp(-1), rel=1e-4)
