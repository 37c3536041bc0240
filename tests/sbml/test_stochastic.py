"""SBML models one reaction at a time, and with noise."""

import jax
import numpy as np
import pytest

from jaxode import Doses, Noise, Status, sbml, vary
from tests.helpers import slow
from tests.sbml.writing import CHAIN, text_of
from tests.stochastic.checks import assert_mean, assert_variance, ensemble, keys

KEY = jax.random.key(0)


def runs(text, end, select, count=10_000, saveat=None, **options):
    model, saveat = sbml.load(text), [end] if saveat is None else saveat
    return ensemble(
        lambda key: model.gillespie((0, end), key=key, saveat=saveat, select=select, **options), count
    ).check()


def reversible(**parts):
    return text_of(**parts).replace('reversible="false"', 'reversible="true"')


@pytest.mark.parametrize(
    "write, law",
    [
        (reversible, "A - B"),
        (text_of, "cell * (k * A - k * B) / 2"),
        slow(reversible, "net"),
        slow(reversible, "-1 * k * B + A"),
        slow(reversible, "-(B - A)"),
        slow(reversible, "piecewise(A - B, time < 20, 0)"),
        slow(reversible, "A * (1 - B / A)"),
    ],
)
def test_a_law_with_two_directions_is_split(write, law):
    parts = {"sizes": {"cell": 2}, "parameters": {"k": 1, "net": None}, "rules": ["net = A - B"]}
    amounts = runs(write(species={"A": 100, "B": 0}, reactions={"A -> B": law}, **parts), 10, "A").ys["A"]
    assert_mean(amounts, 50)
    assert_variance(amounts, 25)


@pytest.mark.parametrize(
    "write, reaction, law, count",
    [
        (reversible, "2 A -> B", "A * (A - 1) / 2", 1),
        (reversible, "2 A -> B", "(A^2 - A) / 2", 1),
        (reversible, "2 A -> B", "A * (A - 1) / 2 - B", 2),
        (reversible, "A -> 2 A", "A * (1 - A / 200)", 1),
        (reversible, "2 A -> 3 A", "A * (A - 1) - A * (A - 1) * (A - 2) / 200", 2),
        (reversible, "A -> B", "A * (200 - B)", 1),
        (reversible, "A ->", "A - 5", 2),
        (reversible, "-> A", "5 - A", 2),
        (text_of, "-> A", "200 - A", 1),
        (text_of, "A -> B", "A * (1 - B / 200)", 1),
    ],
)
def test_only_a_difference_of_directions_is_split(write, reaction, law, count):
    model = sbml.load(write(species={"A": 100, "B": 0}, reactions={reaction: law}))
    assert len(sbml.reactions.network_of(model._system((), (), (), np.dtype(float))).rates) == count


def test_a_pulse_in_a_law_is_not_missed():
    text = text_of(species={"A": 0}, reactions={"-> A": "piecewise(100, 3.3 < time && time < 3.4, 0)"})
    assert_mean(runs(text, 10, "A").ys["A"], 10)


@pytest.mark.slow
def test_events_on_the_time_and_on_the_state_with_a_delay_and_a_rule(backend):
    """Each fifth birth is undone, with all the others, a moment later. From the time 4 there are no more."""
    text = text_of(
        sizes={"cell": 3},
        species={"[A]": 0},
        parameters={"rate": 2, "rounds": 0, "births": None},
        rules=["births = 5 * rounds + A * cell"],
        reactions={"-> A": "rate"},
        events=[
            {
                "when": "A * cell >= 5",
                "delay": "0.1",
                "early": False,
                "then": {"A": "A - 5 / cell", "rounds": "rounds + 1"},
            },
            {"when": "time >= 4", "then": {"rate": "0"}},
        ],
    )
    ys = runs(text, 6, ["A", "births"], saveat=[2, 4, 6], backend=backend).ys
    assert_mean(ys["births"], [4, 8, 8])
    assert_variance(ys["births"], [4, 8, 8])
    assert np.mean(ys["A"][:, -1] == np.round(ys["births"][:, -1]) % 5) > 0.999


@pytest.mark.slow
def test_an_event_that_repeats_fires_while_nothing_reacts():
    events = [
        {"when": "rem(time, 2) >= 1", "then": {"A": "A + 1"}},
        {"when": "sin(time) > 0.99", "then": {"B": "B + 1"}},
    ]
    ys = runs(text_of(species={"A": 0, "B": 0}, events=events), 20, ["A", "B"], count=1).ys
    assert (ys["A"], ys["B"]) == (10, 3)


def test_a_sweep_with_keys_runs_gillespie_with_doses_by_id():
    model, options = sbml.load(CHAIN), {"saveat": [1.0], "select": ["A", "B"], "doses": Doses([0.0], {"A": [4]})}
    swept = model.sweep((0, 1), {"k1": vary([0.0, 0.5], "k1")}, key=vary(keys(3000), "run"), **options)
    assert np.all(2 * swept.ys["A"] + swept.ys["B"] == 20)
    assert_mean(swept.ys["A"][:, :, 0].T, 10 * np.exp([0, -0.5]))
    assert model.gillespie((0, 1), key=keys(3000)[5], **options).ys["A"] == swept.ys["A"][1, 5]


def test_a_negative_law_that_cannot_be_split_ends_the_run():
    model = sbml.load(text_of(species={"A": 0}, reactions={"-> A": "2.5 - A"}))
    assert model.gillespie((0, 100), key=KEY).status == Status.NEGATIVE_RATE


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"species": {"A": 2.5}}, "the amount of 'A' starts at 2.5"),
        ({"reactions": {"0.5 A ->": "A"}}, "'r0' changes 'A' by a fraction"),
        ({"parameters": {"x": 0}, "rules": ["x' = 1"]}, "a rate rule, such as that for 'x'"),
        ({"parameters": {"x": 0}, "rules": ["0 = x - A"]}, "an algebraic rule, such as that for 'x'"),
    ],
)
def test_what_is_not_a_network_of_molecules_is_refused(parts, message):
    model = sbml.load(text_of(**{"species": {"A": 2}, "reactions": {"A ->": "A"}} | parts))
    with pytest.raises(ValueError, match=message):
        model.gillespie((0, 1), key=KEY)


def test_noise_speaks_of_states_by_id():
    model = sbml.load(CHAIN)

    def member(key):
        noise = Noise(lambda t, y, parameters, dw: {"A": parameters["k1"] * dw["A"]}, key)
        return model.solve((0, 1), dt=0.05, noise=noise).y["A"]

    amounts = ensemble(member, 10_000)
    assert_mean(amounts, 6 * np.exp(-0.5))
    assert_variance(amounts, 0.25 * (1 - np.exp(-1)))
    with_event = sbml.load(text_of(species={"A": 0}, events=[{"when": "time > 1", "then": {"A": "1"}}]))
    with pytest.raises(ValueError, match="noise cannot go with an SBML model's own events"):
        with_event.solve((0, 1), dt=0.1, noise=Noise(lambda t, y, parameters, dw: dw, KEY))
