"""The search: its steps, its failures, and how it is interrupted and resumed."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxode
from jaxode import fit
from jaxode.fit import Free, Outcome, batches, multistart, optimiser, trust_region
from jaxode.fit.outcomes import Ending, Start
from tests.helpers import output_of, start_python

T = np.linspace(0, 6, 40)
DATA = 2 * np.sin(3 * T) + 0.1 * np.random.default_rng(1).normal(size=40)
FREE = {"size": Free(0.1, 10, log=True), "rate": Free(0, 6)}


def wave(p):
    return p["size"] * jnp.sin(p["rate"] * T)


@pytest.fixture(scope="module")
def problem():
    return fit.Problem(wave, DATA, FREE, sigma=0.1)


@pytest.fixture(autouse=True)
def few_lanes(monkeypatch):
    monkeypatch.setitem(batches._MOST_LANES, True, 8)


def test_a_step_in_a_ball_is_optimal_and_one_in_a_box_stays_there():
    random = np.random.default_rng(0)
    roots = random.normal(size=(200, 5, 4)) * np.logspace(-2, 2, 4)
    gradients = random.normal(size=(200, 5))
    hessians = roots @ roots.mT
    radii = 10 ** random.uniform(-2, 2, 200)
    steps = trust_region.ball_step(gradients, hessians, radii)
    np.testing.assert_allclose(np.linalg.norm(steps, axis=1), radii, rtol=2e-3)  # The matrices are singular.
    slopes = gradients + trust_region.matvec(hessians, steps)
    np.testing.assert_allclose(slopes / np.linalg.norm(slopes, axis=1)[:, None], -steps / radii[:, None], atol=2e-3)
    lowest, highest = (sign * random.choice([0, 0.1, 10], (200, 5)) for sign in (-1, 1))
    boxed = trust_region.box_step(gradients, hessians, radii, lowest, highest)
    assert np.all((lowest <= boxed) & (boxed <= highest)) and np.all(np.linalg.norm(boxed, axis=1) < 1.002 * radii)
    can_descend = np.any(np.where(gradients > 0, lowest, highest) != 0, axis=1)
    np.testing.assert_array_equal(trust_region.decrease(gradients, hessians, boxed) > 0, can_descend)


def test_an_interior_step_is_newtons_for_the_gradient_times_the_distance_to_a_bound():
    """With no bound downhill it is -g / H; else -g d / (H d + |g|), for the distance d, but never all of that."""
    gradient = np.array([[2.0, -1.0, 3.0]])
    hessian = np.diag([4.0, 0.5, 6.0])[None]
    lowest = np.array([[-0.25, -1, -np.inf]])
    highest = np.array([[9, 3.0, 1]])
    step, length = trust_region.interior_step(gradient, hessian, np.array([100.0]), lowest, highest)
    np.testing.assert_allclose(step, [[-1 / 6, 1.2, -0.5]])
    np.testing.assert_allclose(length, np.linalg.norm(step / np.sqrt([0.25, 3, 1])))
    straight, _ = trust_region.interior_step(gradient, 0 * hessian, np.array([100.0]), lowest.clip(-1), highest)
    np.testing.assert_allclose(straight, 0.95 * np.array([[-0.25, 3, -1]]))


def test_starts_of_both_kinds_end_exactly_on_a_bound():
    result = fit.Problem(lambda p: p["a"] * T + p["b"], 3 * T, {"a": Free(0, 2), "b": Free(-9, 9)}).fit(6)
    np.testing.assert_array_equal(result.estimates["a"], 2)
    np.testing.assert_allclose(result.estimates["b"], np.mean(T), rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "gauss-newton", "bfgs"])
def test_many_starts_find_the_best_of_many_minima(problem, method):
    result = problem.fit(40, method=method, progress=False)
    exact = optimize.least_squares(lambda x: x[0] * np.sin(x[1] * T) - DATA, [2, 3], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose([result.best["size"], result.best["rate"]], exact, rtol=1e-6)
    assert np.all(np.diff(result.values) >= 0) and result.values[-1] > result.values[0] + 1000
    assert result.outcomes == [Outcome.CONVERGED] * 40
    assert problem.objective({name: x[-1] for name, x in result.estimates.items()}) == pytest.approx(result.values[-1])


def test_bfgs_forgets_the_curvature_of_a_start_far_from_the_data():
    free = {"a": Free(-10, 10), "b": Free(1e-2, 100, log=True)}
    line = fit.Problem(lambda p: p["a"] + p["b"] * T, DATA / 9 + 1 + 2 * T, free, sigma=Free(1e-3, 10, log=True))
    assert np.ptp(line.fit(24, method="bfgs", progress=False).values) < 1e-3


def test_data_without_noise_are_fitted_closely_whatever_their_size():
    tiny = fit.Problem(lambda p: 1e-3 * wave(p), 2e-3 * np.sin(3 * T), FREE)
    assert tiny.fit({"size": 1, "rate": 2.9}, progress=False).best["size"] == pytest.approx(2, rel=1e-6)


def test_a_seed_gives_the_same_result_and_more_starts_add_to_it(problem):
    first, again, more, other = (problem.fit(n, seed, progress=False) for n, seed in [(9, 3), (9, 3), (20, 3), (9, 4)])
    np.testing.assert_array_equal(first.estimates["rate"], again.estimates["rate"])
    assert set(first.values) <= set(more.values) and set(first.values) != set(other.values)


@pytest.mark.parametrize("winner", [False, True])
def test_later_starts_take_the_kind_of_step_that_did_better(winner):
    starts = [Start(k, *np.zeros((3, 1))) for k in range(96)]
    converged = Ending(start=0, variables=None, objective=5.0, outcome=Outcome.CONVERGED, status=0, iterations=1)
    endings = {k: converged._replace(start=k, objective=5.0 + (k % 2 == winner)) for k in range(32)}
    endings |= {k: endings[k]._replace(objective=1.0) for k in range(winner, 8, 2)}
    chooser = multistart._StepChooser(starts)
    first = chooser.ready({k: endings[k] for k in range(31)})
    assert len(first) == 48 and all(start.is_interior == start.number % 2 for start in first)
    later = chooser.ready(endings)
    assert [start.is_interior for start in later] == [winner] * 48 and chooser.ready(endings) == []
    resumed = multistart._StepChooser(starts[32:]).ready(endings)
    assert {(x.number, x.is_interior) for x in resumed} == {(x.number, x.is_interior) for x in first[32:] + later}


def test_a_start_whose_solve_fails_retreats_or_ends_alone():
    """The solution 1 / (1 - k t) blows up within the span if k is above 1."""
    times = np.linspace(0.1, 1, 10)

    def predict(p):
        return jaxode.solve(lambda t, y, k: k * y**2, (0, 1), 1.0, p["k"], saveat=times, method="tsit5", rtol=1e-9)

    blowing = fit.Problem(predict, 1 / (1 - 0.95 * times), {"k": Free(0, 20)}, sigma=0.1)
    result = blowing.fit({"k": [0.01, 0.5, 7]}, progress=False)
    np.testing.assert_allclose(result.estimates["k"], [0.95, 0.95, 7], rtol=1e-7)
    assert result.outcomes == [Outcome.CONVERGED, Outcome.CONVERGED, Outcome.NOT_FINITE]
    assert np.isinf(result.values[2]) and "STEP_TOO_SMALL" in result.reasons[2]
    with pytest.raises(ValueError, match="no estimate.*STEP_TOO_SMALL.*may blow up"):
        _ = blowing.fit({"k": 7}, progress=False).best


def test_starts_that_are_blocked_lack_a_gradient_or_run_out_of_iterations(problem):
    def cut_off(p):
        return jnp.where(p["x"] > 3, jnp.nan, jnp.sqrt(jnp.abs(p["x"])))

    result = fit.Problem(cut_off, 2.0, {"x": Free(0, 10)}, sigma=1e-3).fit({"x": [1, 0]}, progress=False)
    assert result.outcomes == [Outcome.BLOCKED, Outcome.NO_GRADIENT] and result.best["x"] == pytest.approx(3)
    assert "did not converge" in str(result)
    assert set(problem.fit(8, max_iterations=1, progress=False).outcomes) == {Outcome.MAX_ITERATIONS}


def interrupt_after(monkeypatch, rounds):
    """Make every search meet Ctrl-C once so many iterations have run in all."""
    iterate = optimiser.LocalSearch._iterate
    counts = iter(range(rounds, -1, -1))

    def interrupted(search):
        if not next(counts):
            raise KeyboardInterrupt
        return iterate(search)

    monkeypatch.setattr(optimiser.LocalSearch, "_iterate", interrupted)


def test_ctrl_c_returns_what_there_is_and_a_store_resumes(problem, tmp_path, monkeypatch):
    store = tmp_path / "new" / "starts.jsonl"
    whole = problem.fit(30, progress=False)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted after"):
        interrupt_after(patch, 15)
        partial = problem.fit(30, store=store, progress=False)
    finished = len(partial.values) - partial.outcomes.count(Outcome.INTERRUPTED)
    assert 0 < finished < len(partial.values) < 30 and len(store.read_text().splitlines()) == 1 + finished
    store.write_bytes(store.read_bytes()[:-9])  # As if the machine had stopped in the middle of a line.
    resumed = problem.fit(30, store=store, progress=False)
    np.testing.assert_array_equal(resumed.values, whole.values)
    assert len(store.read_text().splitlines()) == 32
    interrupt_after(monkeypatch, 0)
    np.testing.assert_allclose(problem.fit(30, store=store).estimates["size"], whole.estimates["size"], rtol=1e-14)


def test_an_interrupt_that_python_drops_still_stops_the_fit(problem, monkeypatch):
    class InterruptedFinaliser:
        def __del__(self):
            raise KeyboardInterrupt

    iterate = optimiser.LocalSearch._iterate

    def be_interrupted_and_iterate(search):
        InterruptedFinaliser()
        return iterate(search)

    monkeypatch.setattr(optimiser.LocalSearch, "_iterate", be_interrupted_and_iterate)
    with pytest.warns(UserWarning, match="interrupted after 1 of 30 starts"):
        partial = problem.fit(30, progress=False)
    assert Outcome.INTERRUPTED in partial.outcomes


def test_a_store_of_another_fit_is_refused_and_kept(problem, tmp_path):
    store = tmp_path / "starts.jsonl"
    notes = tmp_path / "notes.txt"
    problem.fit(8, store=store, progress=False)
    notes.write_text("mine")
    no_version = tmp_path / "cut.jsonl"
    no_version.write_text('{"format": "jaxode fit"}')
    before = store.read_bytes()
    others = {
        "other starts": lambda: problem.fit(8, seed=1, store=store),
        "other parameters": lambda: fit.Problem(wave, DATA, FREE | {"rate": Free(0, 7)}, sigma=0.1).fit(8, store=store),
        "another model, data": lambda: fit.Problem(wave, DATA + 0.01, FREE, sigma=0.1).fit(8, store=store),
        "not the store of a fit": lambda: problem.fit(8, store=notes),
        "is not the store": lambda: problem.fit(8, store=no_version),
        "must name a file": lambda: problem.fit(8, store=tmp_path),
    }
    for message, run in others.items():
        with pytest.raises(ValueError, match=message):
            run()
    assert store.read_bytes() == before and notes.read_text() == "mine"


def test_a_store_of_version_1_opens(tmp_path):
    header = {"format": "jaxode fit", "version": 1, "names": ["x"], "bounds": [["0.0"], ["10.0"]], "log": [False]}
    objective = 0.5 + np.log(2 * np.pi) / 2
    start = {"start": 0, "from": [1], "to": [4], "objective": objective, "outcome": "STALLED", "status": 0}
    (store := tmp_path / "starts.jsonl").write_text(f"{json.dumps(header)}\n{json.dumps(start | {'iterations': 7})}")
    result = fit.Problem(lambda p: p["x"], 5.0, {"x": Free(0, 10)}).fit({"x": 1}, store=store)
    assert (result.best, result.outcomes, list(result.iterations)) == ({"x": 4}, [Outcome.STALLED], [7])


@pytest.mark.slow
def test_several_devices_give_the_result_of_one():
    script = """
        import jax, numpy as np, jaxode
        from jaxode import fit
        t = np.linspace(0, 2, 9)
        def predict(p):
            return jaxode.solve(lambda t, y, k: -k * y, (0, 2), p["a"], p["k"], saveat=t, method="tsit5", rtol=1e-9)
        problem = fit.Problem(predict, 3 * np.exp(-0.8 * t), {"a": fit.Free(0, 9), "k": fit.Free(0.1, 9)}, sigma=0.01)
        for devices in (None, jax.devices()[1:2]):
            result = problem.fit(11, devices=devices, progress=False)
            print(np.unique(result.estimates["k"].round(6)), sorted(result.iterations.tolist()))
    """
    on_all, on_one = output_of(start_python(script, JAX_NUM_CPU_DEVICES="3")).splitlines()
    assert on_all == on_one and on_all.startswith("[0.8] ")


def test_a_problem_and_its_result_describe_themselves(problem):
    assert f"{len(FREE)} parameters, {DATA.size} measurements" in repr(problem)
    result = problem.fit(8, progress=False)
    assert repr(result) == f"<fit.Result of 8 starts; the best objective is {result.values[0]:.8g}>"
