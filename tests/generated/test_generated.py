"""A few generated problems, and tests of the generator itself."""

import math
import os
import time
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.generated import checking, parts, reference, script, soak
from tests.generated.cases import CHOICES, METHODS, Case, Problem, Units, Variant, draw
from tests.generated.checking import Fault, execute, prepare
from tests.generated.parts import BASES, FEATURES, MASSES, Branch, Dice
from tests.generated.reducing import reduce
from tests.generated.workers import Died, TimedOut, Worker
from tests.helpers import matrix, quick_only

SEEDS = (325, 1374, 1781, 3268, 4739, 4854, 6492, 8905, 87)
FITTED_SEED, PETAB_SEEDS = 24000023, (131, 331)
RANDOM_SEEDS = (16, 36)
# The first takes long. The second has fixed steps, and a second derivative that is lost to cancellation.
FURTHER_SEEDS = (56, 165036015)
KINDS = (*BASES, *FEATURES, *MASSES)
DECAY = parts.Decay(rate=0.5, start=1.5)


def problem_of(*features, base=DECAY):
    return Problem(parts=(base, *features), span=(0.0, 4.0), saves=(0.3,))


@pytest.mark.parametrize(
    "seed", [*quick_only(SEEDS[2:3], (*SEEDS, FITTED_SEED, *PETAB_SEEDS, *RANDOM_SEEDS)), *map(matrix, FURTHER_SEEDS)]
)
def test_a_generated_problem_agrees_with_its_reference(seed):
    case, text = prepare(seed)
    fault, _ = execute(text)
    assert fault is None, f"{case}: {fault}"


def test_the_fixed_seeds_cover_every_group_of_features_and_each_derivative():
    """A change to the tables changes what the seeds give. If this then fails, choose them again."""
    cases = [draw(seed) for seed in SEEDS]
    groups = (parts.Step, parts.Pulse, parts.Train, parts.Gaussian, parts.Table, parts.Switch, parts.Kink, parts.Tank)
    groups += (parts.Dose, parts.Refill, parts.Finish, parts.Inertia, parts.Constraint, parts.Intermediate)
    drawn = [part for case in cases for part in case.problem.parts]
    assert [group for group in groups if not any(isinstance(part, group) for part in drawn)] == []
    assert {"none", "forward", "adjoint", "hessian"} <= {case.variant.derivative for case in cases}
    for name in ("units", "fixed_steps", "dense", "against_no_switches"):
        assert any(getattr(case.variant, name) for case in cases), name
    assert list(map(checking.draw, SEEDS)) == cases and checking.draw(FITTED_SEED).variant.fitted
    assert {checking.draw(seed).version for seed in PETAB_SEEDS} == {1, 2}


@pytest.fixture(scope="module")
def draws():
    return [draw(seed) for seed in range(900)]


def test_draws_cover_every_part_and_spelling(draws):
    drawn = {(type(part), part.spelling) for case in draws for part in case.problem.parts}
    assert {(kind, spelling) for kind in KINDS for spelling in kind.spellings} - drawn == set()


def test_draws_cover_every_variant_in_the_intended_shares(draws):
    counts = {name: Counter(getattr(case.variant, name) for case in draws) for name in CHOICES}
    assert {name: set(count) for name, count in counts.items()} == {name: set(CHOICES[name]) for name in CHOICES}
    assert 1 - counts["derivative"]["none"] / len(draws) == pytest.approx(0.45, abs=0.05)
    assert counts["derivative"]["hessian"] / len(draws) == pytest.approx(0.09, abs=0.03)
    assert counts["backend"]["xla"] / len(draws) == pytest.approx(1 / 8, abs=0.035)
    assert {case.variant.derivative for case in draws if case.variant.all_inputs} == {"jacfwd", "forward"}
    assert {1e-12, 1e12} <= {case.variant.units.time for case in draws if case.variant.units}
    families = {METHODS[case.variant.method].family for case in draws if case.variant.order}
    assert {"explicit Runge-Kutta", "Rosenbrock", "implicit Runge-Kutta", "multistep"} <= families


def test_a_seed_gives_the_same_case_again_and_its_repr_rebuilds_it():
    names = {kind.__name__: kind for kind in (*KINDS, Case, Problem, Units, Variant)}
    assert eval(repr(draw(5)), names) == draw(5) != draw(5, attempt=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_the_text_of_each_spelling_is_the_equation_of_the_reference(kind):
    """M times the reference's y' must be the script's f, at states that satisfy the constraints."""
    rng = np.random.default_rng(0)
    numbers = kind.draw(Dice(rng, span=(0.0, 4.0)))
    for spelling in kind.spellings:
        part = kind(spelling=spelling, **numbers)
        problem = problem_of(base=part) if kind in BASES else problem_of(part)
        lines, mass = script.plain_text(Case(problem=problem, variant=Variant(), inputs=()))
        scope = {"jax": jax, "jnp": jnp, "np": np}
        exec("\n".join(lines), scope)

        stops = [t for t in sorted(part.stops(problem.span)) if t > 0][:4]
        times = np.array([*(t + side for t in stops for side in (-2e-5, 2e-5)), *rng.uniform(0, 4, 8)])[:8]
        states, expected = [], []
        for t, size in zip(times, np.linspace(0.2, 1.6, 8), strict=True):
            start = {name: value for each in problem.parts for name, value in each.initial().items()}
            y = {name: value + size for name, value in start.items()} | {"x0": size}
            if kind is parts.Pendulum:
                y |= {"across": math.cos(t), "up": math.sin(t)}
            branch = Branch(t, above=(part.margin(y) or 0) > 0)
            part.settle(t, y, branch)
            rates = reference.rates_of([(each, branch) for each in problem.parts], t, y)
            states.append(list(y.values()))
            expected.append(eval(mass, {"np": np, "jnp": np, "t": t, **y}) @ np.array(rates))

        got = jax.vmap(scope["f"], in_axes=(0, 0, None))(times, np.array(states), None)
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9, err_msg=spelling)


def test_reference_and_its_derivatives_follow_a_step_in_time():
    """x(4) = 1.5 exp(-2) + 2 size (1 - exp((at - 4) / 2)), and the value saved before the step depends on neither."""
    problem = problem_of(parts.Step(spelling="where", at=1.0, size=0.4))
    inputs, decayed, weight = ("step_at", "step_size"), math.exp(-1.5), reference.weights(3)[1]
    first, second = reference.answer(problem, inputs, 1), reference.answer(problem, inputs, 2)
    values = [1.5 * math.exp(-0.15), 1.5 * math.exp(-2) + 0.8 * (1 - decayed), 4]
    np.testing.assert_allclose(first.values, values, rtol=1e-11)
    np.testing.assert_allclose(first.derivative / weight, [-0.4 * decayed, 2 * (1 - decayed)], rtol=1e-8)
    np.testing.assert_allclose(second.derivative / weight, [[-0.2 * decayed, -decayed], [-decayed, 0]], atol=1e-6)


def test_reference_locates_a_switch_on_the_state():
    """x = 0.4 + 1.1 exp(-t / 2) until it falls to the level, and decays freely from then on."""
    found = reference.answer(problem_of(parts.Switch(spelling="where", level=0.8, size=0.2)), ("switch_level",), 1)
    last = 0.8 * math.exp(-2) * 1.1 / (0.8 - 0.4)
    assert found.values[1] == pytest.approx(last, rel=1e-11)
    assert found.derivative[0] / reference.weights(3)[1] == pytest.approx(last * (1 / 0.8 - 1 / 0.4), rel=1e-7)


def test_reference_applies_and_counts_resets():
    """x falls from 1.5 to 0.75 in 2 ln 2, and is doubled each time."""
    found = reference.answer(problem_of(parts.Refill(level=0.75, amount=0.75)))
    assert found.counts == (2,)
    assert found.values[1] == pytest.approx(4 * 1.5 * math.exp(-2), rel=1e-11)


@pytest.mark.parametrize(
    "feature, reason",
    [
        (parts.Switch(spelling="where", level=0.8, size=0.45), "never reached"),
        (parts.Switch(spelling="where", level=0.15, size=-2.0), "grazes"),
        (parts.Step(spelling="where", at=0.301, size=0.4), "coincide"),
    ],
)
def test_reference_refuses_a_problem_that_would_prove_nothing(feature, reason):
    with pytest.raises(reference.Unreliable, match=reason):
        reference.answer(problem_of(feature))


def test_a_script_reports_a_value_that_is_just_beyond_the_tolerance():
    case = Case(problem=problem_of(), variant=Variant(method="bs3"), inputs=("decay_rate",))
    right = reference.answer(case.problem)
    assert execute(script.write(case, right))[0] is None
    fault, _ = execute(script.write(case, replace(right, values=right.values + [0, 1e-3, 0])))
    assert fault.kind == "wrong value"


def test_reducer_keeps_only_what_the_fault_needs():
    switch = parts.Switch(spelling="argmax", level=0.8, size=0.2)
    others = parts.Partition(spelling="traced", volume=2.0), parts.Dose(at=1.0, amount=0.5, into="plasma")
    case = Case(
        problem=problem_of(*others, switch, base=parts.Intermediate(rate=0.5, start=1.5)),
        variant=Variant(derivative="hessian", method="bdf", call="vmap", units=Units(time=1e9, parameters=1e-6)),
        inputs=("dose_at", "switch_level"),
    )

    def still_fails(simpler):
        assert simpler.is_supported()
        units = simpler.variant.units
        return switch in simpler.problem.parts and simpler.variant.order and units and units.time > 1

    variant = Variant(derivative="forward", units=Units(time=1e9))
    assert reduce(case, still_fails) == Case(problem=problem_of(switch), variant=variant, inputs=("switch_level",))


def test_a_worker_that_hangs_or_dies_is_replaced():
    worker = Worker(limit=0.5)
    try:
        with pytest.raises(TimedOut):
            worker.call(sum, range(10**15))  # Native code, which no Python handler could interrupt.
        with pytest.raises(Died, match="code 3"):
            worker.call(os._exit, 3)
        assert worker.call(time.sleep, 0) is None
    finally:
        worker.close()


def test_the_command_keeps_a_script_for_each_fault_and_exits_with_1(tmp_path, monkeypatch, capsys):
    verdicts = iter([None, Fault("wrong value", "1 for 2")])
    monkeypatch.setattr(Worker, "call", lambda self, function, *arguments: function(*arguments))
    monkeypatch.setattr(soak, "judge", lambda worker, text: (next(verdicts), ""))
    assert soak.main(["--first", "1", "--count", "2", "--jobs", "1", "--no-reduce", "--out", str(tmp_path)]) == 1
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("seeds 1 to 2: 2 problems") and last.endswith("faults: 1 [2]")
    assert [path.name for path in tmp_path.iterdir()] == ["seed_2.py"]
    assert (tmp_path / "seed_2.py").read_text().endswith(prepare(2)[1])
