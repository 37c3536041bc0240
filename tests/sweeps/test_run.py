import gc
import json
import shutil
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
import zarr

import jaxode
from jaxode import Status, sweep, vary
from jaxode.sweeps.memory import InMemory
from tests.helpers import decay, output_of, start_python

STARTS = np.arange(1.0, 4)
RATES = np.linspace(0.1, 2, 7)
EXPECTED = np.outer(STARTS, np.exp(-RATES))


def grid(f=decay, rates=RATES, **options):
    """Sweep y' = -k y over `STARTS` and some rates, in chunks of 4. By default its final states are `EXPECTED`."""
    return sweep(
        f, (0, 1), vary(STARTS, "start"), vary(rates, "rate"), **{"method": "tsit5", "chunk_size": 4} | options
    )


@pytest.mark.parametrize("chunk_size", [1, 4, 15, None])
def test_dims_form_a_grid_whatever_the_chunks(chunk_size):
    sol = grid(chunk_size=chunk_size, saveat=[0.5, 1])
    assert sol.ys.shape == (3, 7, 2) and sol.check().stats.steps.shape == (3, 7)
    np.testing.assert_allclose(sol.y, EXPECTED, rtol=1e-6)


def test_leaves_on_one_dim_move_together_and_become_coordinates():
    ends = np.array([1.0, 2, 3])
    starts = np.arange(6.0).reshape(3, 2)
    event = jaxode.Event(lambda t, y, args: t - 0.5, terminal=False, keep=2)
    options = {"saveat": [0.5], "events": [event], "dense": True, "max_steps": 100, "rtol": vary([1e-7, 1e-8], "rtol")}
    sol = sweep(lambda t, y, args: -args["k"] * y, (0, vary(ends)), vary(starts), {"k": 0.5, "name": "x"}, **options)
    data = sol.to_xarray()
    assert data.y.dims == ("member", "rtol", "y_axis0") and data.ys.dims == ("member", "rtol", "save", "y_axis0")
    np.testing.assert_array_equal(data["t_span.1"], ends)
    np.testing.assert_allclose(data.y.sel(rtol=1e-8), starts * np.exp(-ends / 2)[:, None], rtol=1e-7)
    np.testing.assert_allclose(sol.evaluate(0.5), data["events.0.y"][:, :, 0], rtol=1e-12)


def test_one_compilation_serves_every_chunk_and_later_calls(caplog):
    grid()
    with jax.log_compiles():
        grid(rates=2 * RATES)
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_reduce_and_the_summary_of_failures():
    with pytest.warns(UserWarning, match="3 members failed: 18 SUCCESS, 3 INVALID_INPUT"):
        sol = grid(rates=np.append(RATES[:-1], np.nan), reduce=lambda sol: {"double": 2 * sol.y})
    assert sol.y is None and "reduced" in repr(sol) and (sol.status[:, -1] == Status.INVALID_INPUT).all()
    np.testing.assert_allclose(sol.reduced["double"][:, :-1], 2 * EXPECTED[:, :-1], rtol=1e-6)
    with pytest.raises(jaxode.SolveError, match=r"member \(0, 6\)"):
        sol.check()


def test_an_empty_sweep():
    assert grid(rates=np.zeros(0)).y.shape == (3, 0)


def test_mistaken_arguments_are_refused():
    with pytest.raises(ValueError, match="y0 has 3 values and args.k has 7"):
        sweep(decay, (0, 1), vary(STARTS), {"k": vary(RATES)})
    with pytest.raises(ValueError, match="Nothing is swept"):
        sweep(decay, (0, 1), 1.0, RATES)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda k: sweep(decay, (0, 1), vary(STARTS), k))(1.0)
    with pytest.raises(MemoryError, match="reduce=.*store="):
        sweep(decay, (0, 1), vary(np.ones(10**6), "a"), vary(np.ones(10**6), "b"))


def contents(directory):
    """Return the bytes of every file below a directory, by path."""
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_the_store_opens_in_xarray_and_is_read_lazily(tmp_path):
    sol = grid(store=tmp_path / "store", saveat=[0.5])
    data = xarray.open_zarr(tmp_path / "store", consolidated=False)
    assert data.attrs["jaxode"]["format_version"] == 2 and data.ys.dims == ("start", "rate", "save")
    xarray.testing.assert_equal(data, grid(saveat=[0.5]).to_xarray())
    xarray.testing.assert_equal(data, sol.to_xarray())
    np.testing.assert_allclose(
        [sol.y[1, 2], (sol.y - EXPECTED).max() + 1, sol.y[sol.ok].sum()], [EXPECTED[1, 2], 1, EXPECTED.sum()], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"f": lambda t, y, k: -k * y * 1.000001}, "model"),
        ({"reduce": lambda sol: sol.y}, "model"),
        ({"rates": RATES + 1e-15}, "inputs"),
        ({"rtol": 1e-5}, "options"),
        ({"method": "dopri5"}, "options"),
    ],
)
def test_a_store_from_another_sweep_is_refused_and_untouched(tmp_path, change, part):
    grid(store=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"differs in its {part}"):
        grid(store=tmp_path, **change)
    np.testing.assert_allclose(grid(lambda t, y, k: -k * y, store=tmp_path, chunk_size=9).y, EXPECTED, rtol=1e-6)
    assert contents(tmp_path) == before


def test_a_store_notices_the_arrays_that_f_closes_over(tmp_path):
    def closing_over(weights):
        return lambda t, y, k: -k * y * jax.numpy.asarray(weights)[5]

    grid(closing_over(np.ones(2000)), store=tmp_path)
    with pytest.raises(ValueError, match="differs in its model"):
        grid(closing_over(np.where(np.arange(2000) == 5, 2.0, 1)), store=tmp_path)


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    """The archive holds a sweep that was stopped after three of its six chunks. Never write it again."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    data = xarray.open_zarr(tmp_path, consolidated=False).load()
    solved = data.status.values == Status.SUCCESS
    assert solved.sum() == 11 and np.all(data.status.values[~solved] == -1)
    np.testing.assert_allclose(data.y.values[solved], EXPECTED[solved], rtol=1e-6)
    np.testing.assert_array_equal(data.rate, RATES)
    if data.attrs["jaxode"]["jax"] == jax.__version__:  # Another version may trace the model differently.
        resumed = grid(store=tmp_path, saveat=[0.5])
        np.testing.assert_allclose(resumed.y, EXPECTED, rtol=1e-6)
        np.testing.assert_array_equal(resumed.y[solved], data.y.values[solved])


def test_other_directories_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not a jaxode sweep"):
        grid(store=tmp_path)
    assert list(map(str, contents(tmp_path))) == ["thesis.tex"]
    grid(store=tmp_path / "store")
    group = zarr.open_group(tmp_path / "store")
    group.attrs["jaxode"] = group.attrs["jaxode"] | {"format_version": 3}
    with pytest.raises(ValueError, match="needs a newer jaxode"):
        grid(store=tmp_path / "store")


@pytest.mark.parametrize("thread", [1, 2])
def test_ctrl_c_while_a_thread_starts_leaves_none_for_python_to_wait_for(tmp_path, monkeypatch, thread):
    started = []
    start = threading.Thread.start

    def interrupted(self):
        start(self)
        if threading.current_thread() is threading.main_thread() and not self.daemon:
            started.append(self)
            if len(started) == thread:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as _kept_as_python_keeps_the_last_error:
        patch.setattr(threading.Thread, "start", interrupted)
        grid(store=tmp_path)
    for own in started:
        own.join(timeout=30)
        assert not own.is_alive()
    np.testing.assert_array_equal(grid(store=tmp_path).y[...], grid().y)


def test_an_interrupt_that_python_drops_still_stops_the_sweep(monkeypatch):
    class InterruptedFinaliser:
        def __del__(self):
            raise KeyboardInterrupt

    written, write, hook = [], InMemory.write, sys.unraisablehook

    def write_and_be_interrupted(self, number, *chunk):
        write(self, number, *chunk)
        written.append(number)
        InterruptedFinaliser()

    monkeypatch.setattr(InMemory, "write", write_and_be_interrupted)
    with pytest.raises(KeyboardInterrupt):
        grid(chunk_size=1)
    assert written == [0] and sys.unraisablehook is hook


LONG = """
    import resource, signal, sys, numpy as np, jaxode
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts a background job with Ctrl-C ignored.
    if len(sys.argv) > 2:  # Writes beyond this size fail, as on a full disk.
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
    rates = jaxode.vary(np.append(np.ones(3), np.linspace(2, 3, 57)), "rate")
    starts = jaxode.vary(np.linspace(0, 1, 200), "start")
    def f(t, y, args):
        return -args[0] * y + (args[0] - 1) * args[1]
    options = dict(method="tsit5", saveat=np.linspace(0, 1, 20), chunk_size=200, store=sys.argv[1])
    jaxode.sweep(f, (0, 1), 1.0, (rates, starts), **options)
"""


def finished_chunks(store):
    try:
        return json.loads((store / "zarr.json").read_text())["attributes"]["jaxode"]["finished_chunks"]
    except FileNotFoundError:
        return 0


@pytest.mark.slow
def test_a_run_survives_a_full_disk_an_interrupt_and_a_kill(tmp_path, request):
    gc.disable()  # A full collection here can take longer than the sweep that is to be stopped.
    request.addfinalizer(gc.enable)
    broken = tmp_path / "broken"
    whole = tmp_path / "whole"
    assert "Run the sweep again to resume" in start_python(LONG, broken, 8000).communicate(timeout=120)[1]
    assert finished_chunks(broken) == 3  # Their members are all alike, and so compress to little.
    for stop in (signal.SIGINT, signal.SIGKILL):
        goal = finished_chunks(broken) + 3
        process = start_python(LONG, broken)
        deadline = time.time() + 120
        while finished_chunks(broken) < goal and process.poll() is None and time.time() < deadline:
            time.sleep(0.005)
        process.send_signal(stop)
        process.communicate(timeout=60)
        assert process.returncode == -stop and goal <= finished_chunks(broken) < 60
    written = (broken / "y" / "c" / "0" / "0").stat().st_mtime_ns
    for process in [start_python(LONG, store) for store in (broken, whole)]:
        output_of(process)
    assert (broken / "y" / "c" / "0" / "0").stat().st_mtime_ns == written
    xarray.testing.assert_identical(*(xarray.open_zarr(store, consolidated=False) for store in (broken, whole)))


SHARED_OUT = """
    import sys, jax, numpy as np
    store, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    import jaxode
    rates = np.linspace(0, 2, 101)
    def run(**options):
        options |= dict(method="tsit5", chunk_size=30)
        return jaxode.sweep(lambda t, y, k: -k * y, (0, 1), np.ones(2), jaxode.vary(rates), **options)
    for options in ({}, {"store": store}, {"store": store}, {"backend": "xla"}):
        np.testing.assert_allclose(run(**options).y[:, 0], np.exp(-rates), rtol=1e-6)
    try:
        run(store=store, rtol=1e-3)
    except ValueError:
        print(jax.device_count(), jax.process_count())
"""


@pytest.mark.slow
def test_a_sweep_is_shared_among_several_devices(tmp_path):
    assert output_of(start_python(SHARED_OUT, tmp_path, JAX_NUM_CPU_DEVICES="4")).split() == ["4", "1"]


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start_python(SHARED_OUT, tmp_path, port, rank, JAX_NUM_CPU_DEVICES="2") for rank in range(2)]
    try:
        assert [output_of(process).split()[-2:] for process in processes] == [["4", "2"]] * 2
    finally:
        for process in processes:
            process.kill()
