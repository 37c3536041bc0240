"""A solve among JAX's debugging aids, contexts and effects, and among other processes and signals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import checkify, io_callback

import jaxode
from jaxode.backends.threads import quotas
from tests.helpers import decay, output_of, quick_only, start_python

pytestmark = pytest.mark.filterwarnings("ignore:jaxode runs this")


def test_debug_nans_tells_padding_from_trouble():
    options = {"method": "bs3", "dense": True, "events": [jaxode.Event(lambda t, y, k: y - 9)]}

    def run(k):
        return jaxode.solve(lambda t, y, k: -jnp.sqrt(k) * y, (0, 1), 1.0, k, **options)

    with jax.debug_nans(True):
        np.testing.assert_allclose(run(1.0).evaluate(0.5), np.exp(-0.5), rtol=1e-5)
        np.testing.assert_allclose(jax.vmap(run)(jnp.ones(2)).y, np.exp(-1), rtol=1e-5)
        with pytest.raises(FloatingPointError, match="NaN at t = 0"):
            run(-1.0)


@pytest.mark.parametrize("outer", quick_only([False], [False, True]))
def test_a_precision_context_inside_jit(outer, backend):
    def final(k):
        with jax.enable_x64(not outer):
            sol = jaxode.solve(decay, (0, 1), 1.0, k.astype(float), backend=backend)
            assert sol.y.dtype == (np.float32 if outer else np.float64)
            return sol.y.astype(np.float32)

    with jax.enable_x64(outer):
        np.testing.assert_allclose(jax.jit(final)(np.float32(2)), np.exp(-2), rtol=1e-3)


def test_a_solve_under_checkify():
    def f(t, y, k):
        checkify.check(y > 0.5, "y is {}", y)
        return -k * y

    run = jax.jit(checkify.checkify(lambda k: jaxode.solve(f, (0, 1), 1.0, k, method="bs3").y))
    assert run(0.1)[0].get() is None and "y is 0.4" in run(1.0)[0].get()


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("kind", ["debug", "io"])
def test_callbacks_run_though_the_solve_is_unused(kind, ordered):
    times = []

    def note(t):
        times.append(float(t))

    def f(t, y, k):
        jax.debug.callback(note, t, ordered=ordered) if kind == "debug" else io_callback(note, None, t, ordered=ordered)
        return -y

    jax.jit(lambda y0: (jaxode.solve(f, (0, 1), y0, method="euler", dt=0.25), y0)[1])(1.0)
    jax.effects_barrier()
    assert {0, 0.25, 0.5, 0.75} <= set(times) and (not ordered or times == sorted(times))


@pytest.mark.slow
def test_ctrl_c_stops_the_kernel_unless_the_program_handles_it():
    script = """
        import signal, threading, time, jax, numpy as np, jaxode
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def spin(end):
            return jaxode.solve(lambda t, y, _: (y[1], -y[0]), (0, end), (1.0, 0.0), method="bs3", max_steps=2e9).ok
        run = jax.jit(jax.vmap(spin))
        def interrupted(end):
            threading.Timer(0.05, signal.raise_signal, (signal.SIGINT,)).start()
            return run(np.full(4096, end)).block_until_ready()
        run(np.ones(4096))
        try:
            interrupted(1e7)  # This would take hours.
            time.sleep(5)
        except BaseException as error:
            print(type(error).__name__, run(np.ones(4096)).all())
        signal.signal(signal.SIGINT, lambda *_: print("noted"))
        print(interrupted(100.0).all())
    """
    assert output_of(start_python(script)).split() == ["KeyboardInterrupt", "True", "noted", "True"]


def test_a_symbolic_batch_size():
    run = jax.jit(jax.vmap(lambda k: jaxode.solve(decay, (0, 1), 1.0, k, saveat=[0.5], backend="xla").ys))
    exported = export.export(run)(jax.ShapeDtypeStruct(export.symbolic_shape("members"), float))
    np.testing.assert_allclose(exported.call(np.arange(3.0))[:, 0], np.exp(-np.arange(3) / 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "150000 100000"}, [2]),
        ({"cpu.max": "max 100000", "job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, [3]),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, [1]),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_containers_cpu_quota_is_read(tmp_path, files, expected):
    for name, text in (files | {"groups": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(quotas(tmp_path, tmp_path / "groups")) == expected


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_the_workers_of_multiprocessing(tmp_path, start):
    """JAX itself cannot be forked once it has run, so the parent only imports."""
    (tmp_path / "worker.py").write_text(
        "import jaxode\ndef final(k):\n    return float(jaxode.solve(lambda t, y, k: -k * y, (0, 1), 1.0, k).y)\n"
    )
    script = """
        import multiprocessing, sys
        sys.path.append(sys.argv[1])
        from worker import final
        with multiprocessing.get_context(sys.argv[2]).Pool(1) as pool:
            print(*pool.map(final, [1.0, 2.0]))
    """
    printed = output_of(start_python(script, tmp_path, start))
    np.testing.assert_allclose(np.array(printed.split(), float), np.exp([-1, -2]), rtol=1e-5)


@pytest.mark.slow
def test_beside_numba_and_in_the_workers_of_joblib():
    """numba compiles with the same LLVM."""
    script = """
        import joblib, numba, jaxode
        final = lambda k: float(jaxode.solve(lambda t, y, k: -k * y, (0, 1), 1.0, k, method="tsit5").y)
        print(numba.njit(lambda x: 2 * x)(1), final(1.0), numba.njit(lambda x: 3 * x)(1), final(2.0))
        print(*joblib.Parallel(2)([joblib.delayed(final)(3.0)]))
    """
    printed = np.array(output_of(start_python(script)).split(), float)
    np.testing.assert_allclose(printed, [2, np.exp(-1), 3, np.exp(-2), np.exp(-3)], rtol=1e-5)
