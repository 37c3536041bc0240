import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxode
from jaxode import sbml, vary
from tests.helpers import matrix
from tests.sbml.writing import CHAIN, text_of

TIMES = np.linspace(0, 4, 9)


def solved(select, parameters=None, **parts):
    sol = sbml.load(text_of(parameters=parameters, **parts)).solve((0, 4), saveat=TIMES, select=select, rtol=1e-9)
    return [sol.check().ys[name] for name in select]


def test_amounts_concentrations_fluxes_and_what_can_be_set():
    model = sbml.load(CHAIN)
    assert model.parameters == {"cell": 2, "k1": 0.5, "k0": 1.5, "[B]": 0}
    assert model.selection == ["[A]", "[B]"] and "reactions  1" in repr(model)
    given = model.parameters | {"k0": 2.0, "B": 1.0}
    sol = model.solve((0, 4), given, saveat=TIMES, select=["A", "[B]", "r0", "k1"])
    a = 4 * np.exp(-0.5 * TIMES)
    np.testing.assert_allclose(
        [sol.ys[x] for x in ("A", "[B]", "r0", "k1")], [2 * a, 8.5 - 2 * a, a, 0 * a + 0.5], 1e-5
    )
    assert sol.y["A"] == pytest.approx(2 * a[-1], rel=1e-5)


def test_a_quotient_that_must_be_exact_stays_so():
    """49 times the reciprocal of 49 is below 1."""
    rules = ["x' = sqrt(S / 49 - 1) + floor(S / 49)", "z' = S / 98"]
    x, z = solved(["x", "z"], {"x": 0, "z": 0}, species={"S": 49}, reactions={"S -> ": "0"}, rules=rules)
    np.testing.assert_allclose([x, z], [TIMES, TIMES / 2])


def test_gradients_for_a_batch_follow_initial_assignments():
    model = sbml.load(CHAIN)
    sets = {"k1": jnp.array([0.5, 1.0]), "k0": jnp.array([1.0, 3.0])}
    gradient = jax.jit(jax.vmap(jax.grad(lambda p: model.solve((0, 4), p, saveat=TIMES).ys["[A]"][2])))(sets)
    np.testing.assert_allclose(gradient["k0"], 2 * np.exp(-sets["k1"]), rtol=1e-5)
    np.testing.assert_allclose(gradient["k1"], -2 * sets["k0"] * np.exp(-sets["k1"]), rtol=1e-5)


def test_rules_functions_mathml_and_a_growing_compartment():
    formulas = {
        "sec(time / 9) + arccot(1 + time) + log(2, 8 + time) + root(3, -8)": lambda t: (
            1 / np.cos(t / 9) + np.arctan(1 / (1 + t)) + np.log2(8 + t) - 2
        ),
        "factorial(ceil(time)) + rem(7, 4) + quotient(-7, 2) + max(1, time, 2)": lambda t: (
            np.array([1, 1, 2, 6, 24])[np.ceil(t).astype(int)] + np.maximum(t, 2)
        ),
        "piecewise(1, 1 < time < 3, 2, xor(time == 3, false), 3) + twice(time)": lambda t: (
            np.select([(t > 1) & (t < 3), t == 3], [1, 2], 3) + 2 * t
        ),
        "rateOf(S)": lambda t: -1 / (1 + t) ** 2,
        "S": lambda t: 1 / (1 + t),
    }
    names = [f"x{k}" for k in range(len(formulas))]
    rules = ["cell' = 1", *(f"{name} = {formula}" for name, formula in zip(names, formulas, strict=True))]
    values = solved(
        names, dict.fromkeys(names), species={"[S]": 1}, functions={"twice": "lambda(x, 2 * x)"}, rules=rules
    )
    np.testing.assert_allclose(values, [exact(TIMES) for exact in formulas.values()], rtol=1e-7)


def test_events_by_the_specification():
    events = [
        {"when": "time >= 0", "initial": False, "then": {"start": "1"}},
        {"when": "time >= 1", "priority": "1", "early": False, "then": {"order": "2 * order"}},
        {"when": "time >= 1", "priority": "2", "early": False, "then": {"order": "order + 1"}},
        {"when": "order > 3", "then": {"chain": "time"}},
        {"when": "x > 0.75", "delay": "1", "then": {"early": "x"}},
        {"when": "x > 0.75", "delay": "1", "early": False, "then": {"late": "x"}},
        {"when": "time > 2.1 && time < 2.1001", "then": {"brief": "1"}},
        {"when": "time > 2.1 && time < 2.2", "delay": "1", "persistent": False, "then": {"brief": "7"}},
        {"when": "sin(20 * time) > 0.9999", "delay": "0.7", "early": False, "then": {"count": "count + 1"}},
    ]
    names = ["start", "order", "chain", "early", "late", "brief", "count"]
    values = solved(names, dict.fromkeys([*names, "x"], 0) | {"order": 1}, rules=["x' = 1"], events=events)
    t, crests = TIMES, (np.arcsin(0.9999) + 2 * np.pi * np.arange(13)) / 20 + 0.7
    expected = [
        t >= 0,
        1 + 3 * (t >= 1),
        t >= 1,
        0.75 * (t > 1.75),
        1.75 * (t > 1.75),
        t > 2.1,
        np.searchsorted(crests, t),
    ]
    np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", [matrix("forward"), "adjoint"])
def test_gradients_through_a_delayed_event_and_a_piecewise(sensitivity):
    event = {"when": "x < k1", "delay": "k2", "then": {"z": "1", "since": "time"}}
    rules = ["x' = -x", "u' = z + piecewise(1, time > k3, 0) + piecewise(1, time > since + 2, 0)"]
    values = {"x": 1, "z": 0, "u": 0, "since": 9, "k1": 0.5, "k2": 0.3, "k3": 2}
    model = sbml.load(text_of(parameters=values, rules=rules, events=[event]))
    given = {name: float(values[name]) for name in ("k1", "k2", "k3")}
    gradient = jax.grad(lambda p: model.solve((0, 4), p, sensitivity=sensitivity, rtol=1e-9).y["u"])(given)
    assert gradient == pytest.approx({"k1": 4, "k2": -1, "k3": -1}, rel=1e-6)


@pytest.mark.slow
def test_algebraic_rules_and_too_many_waiting_events():
    (root,) = solved(["z"], {"x": 4, "z": 1}, rules=["x' = 1", "0 = z * z - x"])
    np.testing.assert_allclose(root, np.sqrt(4 + TIMES), rtol=1e-7)
    text = text_of(parameters={"x": 0}, events=[{"when": "sin(9 * time) > 0", "delay": "3", "then": {"x": "1"}}])
    assert not sbml.load(text, pending=2).solve((0, 4)).ok


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_default_tolerances_suit_any_units(unit):
    sol = sbml.load(CHAIN).solve((0, 20), {"k0": unit}, saveat=[20.0])
    assert sol.ys["[A]"][0] == pytest.approx(2 * unit * np.exp(-10), rel=1e-4, abs=0) and sol.stats.steps < 150


@pytest.mark.slow
def test_the_options_of_solve_speak_of_ids():
    model, half = sbml.load(CHAIN), jaxode.Event(lambda t, y, p: y["A"] - 3 * p["k1"])
    sol = model.solve(
        (0, 9), events=half, doses=jaxode.Doses([0.0], {"A": jnp.array([6.0])}), dense=True, nonnegative=True
    )
    assert sol.t == pytest.approx(2 * np.log(8), rel=1e-5) and sol.events[0].y["A"][0] == pytest.approx(1.5)
    assert sol.evaluate(2.0)["A"] == pytest.approx(12 / np.e, rel=1e-5)
    first = model.solve((0, 1), resume=True, atol={"B": 1e-3})
    later = model.solve((1, 2), resume=first, saveat=[2.0], observe=lambda t, y, p: y["A"] * p["k1"])
    assert later.ys[0] == pytest.approx(3 / np.e, rel=1e-5)


def test_a_sweep_is_labelled_with_ids_and_its_store_knows_the_model(tmp_path):
    def scan(text):
        return sbml.load(text).sweep((0, 4), {"k1": vary([0.5, 1.0, 2.0])}, saveat=TIMES, store=tmp_path / "scan.zarr")

    data = scan(CHAIN).to_xarray()
    np.testing.assert_allclose(data["ys.[A]"], 3 * np.exp(-np.outer(data["k1"], TIMES)), rtol=1e-4)
    with pytest.raises(ValueError, match="differs in its model"):
        scan(CHAIN.replace('value="1.5"', 'value="1.6"'))


def test_a_model_with_an_event_keeps_the_digest_that_released_stores_hold():
    event = {"when": "A < 0.5", "then": {"A": "1"}}
    model = sbml.load(text_of(species={"A": 1}, parameters={"k": 1}, reactions={"A -> ": "k * A"}, events=[event]))
    assert model._digest == "6f7a2418f6e8e1dd38a223e1cb495ed5276a80fd39ba2ad8a815b72f6c997a97"


@pytest.mark.slow
def test_a_wide_model_comes_back_by_id_and_differentiates():
    names = [f"S{k}" for k in range(30)]
    reactions = {f"{a} -> {b}": f"k * {a}" for a, b in zip(names, names[1:], strict=False)}
    model = sbml.load(text_of(species=dict.fromkeys(names, 0) | {"S0": 1}, parameters={"k": 1}, reactions=reactions))
    run = jax.vmap(
        jax.value_and_grad(lambda k: model.solve((0, 2), {"k": k}, saveat=[2.0], method="tsit5").ys["[S2]"][0])
    )
    k = np.array([0.5, 2.0])
    np.testing.assert_allclose(run(k), np.array([2 * k**2, 4 * k - 4 * k**2]) * np.exp(-2 * k), rtol=1e-5)


def test_unknown_ids_get_the_nearest():
    model = sbml.load(CHAIN)
    with pytest.raises(ValueError, match="no parameter 'K1'. The nearest are 'k1'"):
        model.solve((0, 1), {"K1": 1.0})
    with pytest.raises(ValueError, match=r"select names '\[a\]'.* '\[A\]'"):
        model.solve((0, 1), saveat=[1.0], select=["[a]"])
    with pytest.raises(ValueError, match="'r0' cannot be set"):
        model.solve((0, 1), {"r0": 1.0})


def test_a_solve_alone_gives_the_bits_that_a_batch_gives():
    """Alone, its initial state and its absolute tolerance are worked out in NumPy."""
    species = {"A": 0.37, "B": 11.3, "C": 0}
    model = sbml.load(text_of(species=species, parameters={"k": 1}, reactions={"A + B -> C": "k * A * B"}))

    def solve(a):
        return model.solve((0, 4), {"A": a}, saveat=TIMES).ys["[A]"]

    amounts = np.linspace(0.1, 30, 20)
    np.testing.assert_array_equal(list(map(solve, amounts)), jax.jit(jax.vmap(solve))(amounts))


@pytest.mark.slow
def test_an_event_sees_the_algebraic_rule_hold_after_an_earlier_event():
    events = [{"when": "time > 1.2", "then": {"x": "9"}}, {"when": "z > 2.5", "then": {"seen": "z"}}]
    z, seen = solved(["z", "seen"], {"x": 4, "z": 2, "seen": 0}, rules=["0 = z * z - x"], events=events)
    np.testing.assert_allclose(z, np.where(TIMES > 1.2, 3, 2), rtol=1e-7)
    np.testing.assert_allclose(seen, np.where(TIMES > 1.2, 3, 0), rtol=1e-7)


def test_explain_names_the_back_end_and_the_switches_of_a_model():
    model = sbml.load(text_of(parameters={"x": 0}, rules=["x' = piecewise(1, time > 2, 0)"]))
    explanation = model.explain((0, 4))
    assert explanation.backend == "kernel" and "switches on time" in repr(explanation)
