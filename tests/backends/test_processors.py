"""Kernels for other processors than this one, and for other sizes of batch."""

import jax
import numpy as np
import pytest

from jaxode.backends import native, task
from jaxode.problems import SWEEPS
from jaxode.sensitivity import rule

REACTOR = SWEEPS["reactor"]
OLDER = {"haswell": "+avx,+avx2,+fma,+bmi,+bmi2", "x86-64": "+sse2"}


def solved(members):
    times = np.linspace(*REACTOR.t_span, 5)
    return jax.jit(jax.vmap(lambda k: REACTOR.solve(k, 1e-7, saveat=times).ys))(REACTOR.parameters(members))


@pytest.fixture
def afresh():
    def forget():
        rule.solving_task.cache_clear()
        jax.clear_caches()

    yield forget
    forget()


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in native.processor()[2], reason="This processor could not run the code.")
def test_avx2_gives_the_same_bits_and_a_processor_without_fma_the_same_solution(afresh, monkeypatch):
    expected, triple, results = solved(37), native.processor()[0], {}
    for name, features in OLDER.items():
        afresh()
        monkeypatch.setattr(native, "processor", lambda own=(triple, name, features): own)
        before = len(native._compiled)
        results[name] = solved(37)
        assert len(native._compiled) == before + 1
    np.testing.assert_array_equal(results["haswell"], expected)
    np.testing.assert_allclose(results["x86-64"], expected, rtol=1e-5, atol=1e-9)


def test_another_size_of_batch_is_not_traced_or_planned_again(monkeypatch):
    expected = solved(40)
    monkeypatch.setattr(task, "make_plan", None)
    monkeypatch.setattr(task.Stages, "of", None)
    for members in (1, 3, 100):
        np.testing.assert_array_equal(solved(members)[:40], expected[:members])
