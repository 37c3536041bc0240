"""`--check-gpu`, its record, and what `auto` then chooses; with stand-ins for the device and for the child process."""

import json
import subprocess
import sys
from itertools import count
from pathlib import Path
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode.backends import approval, card
from jaxode.gpu_check import command
from jaxode.gpu_check.child import PREFIX
from tests.cuda import stand_in

_lengths = count(1)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))


def child_that(*lines, then="pass"):
    """Return a command that introduces the stand-in's card, tells some things, and then runs some code."""
    with stand_in.gpu():
        record = approval.name_for(card.current())
    told = [{"kind": "card", "name": "RTX 3080", "driver": "CUDA 13.0", "jax": "1", "record": record}, *lines]
    text = "\n".join(["a library's chatter", *(PREFIX + json.dumps(line) for line in told)])
    return [sys.executable, "-c", f"import os, time; print({text!r}, flush=True); {then}"]


def checked(error):
    return {"kind": "checked", "name": "events", "error": error, "tolerance": 1e-6}


def timed(work, kernel):
    return {"kind": "timed", "name": "sweep", "members": 10, "kernel": kernel, "xla": 1.0, "work": work}


BEGUN, FINISHED = {"kind": "begun", "name": "events"}, {"kind": "finished"}


def most_work(**description):
    with stand_in.gpu(**description):
        return approval.most_work()


@pytest.mark.parametrize("seconds, expected", [((0.1, 0.5, 0.9), 2400), ((0.1, 2, 0.5), 100), ((2, 0.5, 0.5), 0)])
def test_a_pass_is_recorded_with_the_sizes_at_which_the_kernel_won(seconds, expected, capsys):
    assert command.run(child_that(checked(1e-9), *map(timed, (100, 200, 300), seconds), FINISHED)) == 0
    assert most_work() == expected and "PASSED" in capsys.readouterr().out


@pytest.mark.parametrize(
    "lines, then, message",
    [
        ([checked(0.1), timed(100, 0.1), FINISHED], "pass", "wrong answer in: events"),
        ([checked(float("nan")), FINISHED], "pass", "wrong answer in: events"),
        (
            [BEGUN],
            "os.write(2, b'an illegal address'); os._exit(6)",
            "crashed in events, with the exit code 6.\nan ill",
        ),
        ([BEGUN], "pass", "crashed in events, with the exit code 0"),
        ([checked(0), FINISHED], "os._exit(1)", "crashed"),
        ([BEGUN], "time.sleep(600)", "hung in events"),
    ],
)
def test_a_failure_is_named_and_withdraws_an_earlier_pass(lines, then, message, capsys):
    assert command.run(child_that(timed(100, 0.1), FINISHED)) == 0
    assert command.run(child_that(*lines, then=then), seconds=3) == 1
    assert most_work() == 0 and message in capsys.readouterr().out


def test_a_record_holds_only_for_its_card_driver_and_versions(tmp_path):
    command.run(child_that(timed(100, 0.1), FINISHED))
    assert (most_work(), most_work(name="RTX 3090"), most_work(version=13010)) == (800, 0, 0)
    with patch("jaxode.backends.keys._VERSIONS", b"a later JAX"):
        assert most_work() == 0
    (path,) = tmp_path.glob("jaxode/gpu-*.json")
    for damaged in (path.read_text().replace('"format": 1', '"format": 2'), "{", "[]"):
        path.write_text(damaged)
        assert most_work() == 0


def test_a_pass_that_cannot_be_recorded_says_so(tmp_path, capsys):
    (tmp_path / "jaxode").write_text("a file in the way")
    assert command.run(child_that(FINISHED)) == 1 and "could not be recorded" in capsys.readouterr().out


@pytest.mark.slow
def test_without_a_gpu_the_command_says_so():
    result = subprocess.run([sys.executable, "-m", "jaxode", "--check-gpu"], capture_output=True, text=True)
    assert result.returncode == 2 and "JAX sees no NVIDIA GPU" in result.stderr


@pytest.mark.slow
def test_the_real_child_passes_on_the_emulator(capsys):
    script = """
from jaxode.gpu_check import child
from tests.cuda import emulator, stand_in
with stand_in.gpu(), emulator.emulated():
    child.main({"events": child.CHECKS["events"]}, ["lorenz"], checked=9, timed=9)
"""
    assert command.run([sys.executable, "-c", script]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok ") == 2 and "RTX 3080, with CUDA 13.0" in printed and "9 members: kernel" in printed
    with stand_in.gpu():
        assert approval._recorded() is not None


def uses_kernel(size=1, members=8, **options):
    """Lower a solve for a GPU. Each has a number of saves of its own, so that no earlier choice is remembered."""
    times = np.linspace(0, 1, next(_lengths))

    def member(k):
        f = lambda t, y, k: k * jnp.roll(y, 1) - y  # noqa: E731
        return jaxode.solve(f, (0, 1), jnp.ones(size), k, saveat=times, **{"method": "euler", "dt": 0.1} | options).y

    with patch("jaxode.backends.dispatch.default_platform", lambda: "cuda"):
        traced = jax.jit(jax.vmap(member)).trace(jnp.ones(members))
    return "xla.gpu.ptx" in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.filterwarnings("error")
def test_after_a_pass_auto_takes_the_kernel_for_what_fits_and_is_small_enough():
    command.run(child_that(timed(200, 0.1), FINISHED))
    with stand_in.gpu():
        assert uses_kernel() and not uses_kernel(size=500) and not uses_kernel(backend="xla")
    with stand_in.gpu(frame=28_000):
        assert not uses_kernel()


def test_without_a_pass_a_large_batch_mentions_the_command_once(caplog):
    with stand_in.gpu():
        assert not uses_kernel() and not uses_kernel(members=5000, backend="xla") and not caplog.records
        assert not uses_kernel(members=5000) and not uses_kernel(members=5000)
    assert caplog.text.count("python -m jaxode --check-gpu") == 1


@pytest.mark.parametrize("other, expected", [((500, 0), 500), ((0, 0), 0), ((9000, 1), 0)])
def test_hosts_take_the_kernel_only_as_far_as_all_may_and_on_like_cards(other, expected):
    def gathered(own):
        return np.array([own, [other[0], own[1] + other[1]]])

    command.run(child_that(timed(100, 0.1), FINISHED))
    with stand_in.gpu(), patch("jax.process_count", lambda: 2), patch.object(approval, "_agreed", [0]):
        assert approval.most_work() == 0
        with patch.object(approval.multihost_utils, "process_allgather", gathered):
            approval.agree()
        assert approval.most_work() == expected


def test_a_card_that_is_too_old_is_refused_by_name():
    with (
        stand_in.gpu(name="V100", capability=(7, 0)),
        pytest.raises(ValueError, match="7.5 or later, and the V100 has 7.0"),
    ):
        uses_kernel(backend="kernel")


@pytest.mark.slow
def test_a_kernel_whose_frames_would_not_fit_beside_the_pool_is_refused():
    with stand_in.gpu(assembles=True):
        assert uses_kernel(size=20, backend="kernel", method="tsit5", dt=None)
        with pytest.raises(ValueError, match=r"RTX 3080 would set aside 2\.\d GiB, and JAX's pool leaves it 2\.0"):
            uses_kernel(size=175, backend="kernel", method="tsit5", dt=None)
