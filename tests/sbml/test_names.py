"""Names and units, the description of a model, what is saved, and the pictures."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxode
from jaxode import sbml, vary
from jaxode.__main__ import main
from tests.sbml.writing import CHAIN, text_of

matplotlib.use("agg")
DEFINITIONS = "".join(
    f'<unitDefinition id="{name}"><listOfUnits><unit kind="{kind}" exponent="{exponent}" scale="{scale}" '
    f'multiplier="{multiplier}"/></listOfUnits></unitDefinition>'
    for name, kind, exponent, scale, multiplier in [
        ("um", "mole", 1, -6, 1),
        ("m", "second", 1, 0, 60),
        ("r", "second", -1, 1, 6),
    ]
)
UNITS = f"<listOfUnitDefinitions>{DEFINITIONS}</listOfUnitDefinitions>"
NAMED = (
    CHAIN.replace(
        'id="small">', f'id="small" name="Decay" substanceUnits="um" volumeUnits="litre" timeUnits="m">{UNITS}'
    )
    .replace('id="A"', 'id="A" name="Fructose 1,6 &lt;bis&gt;"')
    .replace('id="B"', 'id="B" name="Triose"')
    .replace('id="k1"', 'id="k1" name="rate" units="r"')
    .replace('id="k0"', 'id="k0" name="k1"')
    .replace('id="cell"', 'id="cell" name="twin"')
    .replace('id="r0"', 'id="r0" name="twin"')
)
SUGAR, TIMES = "Fructose 1,6 <bis>", np.linspace(0, 2, 5)


@pytest.fixture(scope="module")
def model():
    return sbml.load(NAMED)


def test_a_description_lists_names_values_and_units(model):
    lines = [" ".join(line.split()) for line in str(model).splitlines()]
    assert lines[0] == "SBML model 'small': Decay" and "time in min" in lines and "k1 rate 0.5 1/min" in lines
    assert f"[A] [{SUGAR}] 3 µmol/L by an initial assignment, changes" in lines and "cell twin 2 L" in lines
    assert "Fructose 1,6 &lt;bis&gt;" in model._repr_html_() and model.names["B"] == "Triose"
    many = sbml.load(text_of(parameters={f"k{n}": n for n in range(30)}))
    assert "and 10 more" in repr(many) and "k29" in repr(many.describe()) and "k29" in many._repr_html_()


def test_a_name_stands_for_its_id_in_parameters_and_selections(model):
    solution = model.solve((0, 2), {"rate": 1.0, "[Triose]": 5.0}, saveat=TIMES, select=[f"[{SUGAR}]", "Triose", "[A]"])
    a = 3 * np.exp(-TIMES)
    np.testing.assert_allclose([solution.ys[key] for key in (f"[{SUGAR}]", "Triose", "[A]")], [a, 22 - 4 * a, a], 1e-5)
    assert solution.y.keys() == {"A", "B"}
    assert model.solve((0, 2), {"k1": 1.0}).y["A"] == pytest.approx(6 * np.exp(-2), rel=1e-5)  # An id comes first.
    refused = {"ambiguous. Give one of the ids 'cell', 'r0'": {"twin": 1}, "same quantity": {"rate": 1, "k1": 2}}
    for message, parameters in (refused | {"nearest are 'rate'": {"Rate": 1}}).items():
        with pytest.raises(ValueError, match=message):
            model.solve((0, 1), parameters)


def test_a_name_stands_for_its_id_in_events_doses_and_tolerances(model):
    refill = jaxode.Event(
        lambda t, y, p: y[SUGAR] - 6 * p["rate"], terminal=False, reset=lambda t, y, p: {**y, "Triose": y[SUGAR]}
    )
    options = {"events": refill, "doses": jaxode.Doses([0.0], {SUGAR: jnp.array([6.0])}), "atol": {"Triose": 1e-9}}
    solution = model.solve((0, 4), saveat=[4.0], observe=lambda t, y, p: (y, y["Triose"]), **options)
    assert solution.events[0].t[0] == pytest.approx(2 * np.log(4), rel=1e-5)
    assert solution.ys[1][0] == solution.ys[0]["B"][0] == pytest.approx(9 - 24 * np.exp(-2), rel=1e-5)
    with pytest.raises(KeyError, match="Hexose"):
        model.solve((0, 1), saveat=[1.0], observe=lambda t, y, p: y["Hexose"])


def test_states_that_are_left_out_are_told_of_and_can_be_had(caplog):
    parts = {"species": {"S": 1}, "parameters": {"v": 0, "twice": None, "k": 1}, "reactions": {"S -> ": "k * S"}}
    model = sbml.load(text_of(**parts, rules=["v' = 1", "twice = 2 * v"]))
    for _ in range(2):
        assert model.solve((0, 2), saveat=TIMES).ys.keys() == {"[S]"}
    assert (
        len(caplog.records) == 1 and 'not save v by default. To save all that changes, pass select="all"' in caplog.text
    )
    everything = model.solve((0, 2), saveat=TIMES, select="all").ys
    assert list(everything) == model.variables == ["[S]", "v", "twice"] and 'v; select "all"' in repr(model)
    np.testing.assert_allclose(everything["twice"], 2 * TIMES)
    constant = sbml.load(text_of(parameters={"k": 2, "x": None}, rules=["x = k^2"]))
    assert constant.selection == [] and constant.variables == ["cell", "k", "x"]
    assert sbml.load(text_of(parameters={"all": 1, "x": 0}, rules=["x' = 1"]))._inventory.checked_selection("all") == {
        "all": "all"
    }


@pytest.mark.parametrize(("missing", "symbol"), [(' size="2"', "cell"), (' initialConcentration="0"', "B")])
def test_a_species_or_a_compartment_without_a_value_is_given_one_later(missing, symbol):
    model = sbml.load(CHAIN.replace(missing, ""))
    assert f"a value for {symbol}" in repr(model)
    with pytest.raises(sbml.SBMLError, match=f"'{symbol}' has no value"):
        model.solve((0, 2))
    solution = model.solve((0, 2), {"cell": 2.0, "[B]": 1.0}, saveat=TIMES)
    np.testing.assert_allclose(solution.ys["[B]"], 7 - 6 * np.exp(-TIMES / 2), rtol=1e-5)


def test_a_sweep_by_name_is_drawn_with_a_colour_bar_names_and_units(model, tmp_path):
    options = {"saveat": TIMES, "store": tmp_path / "a.zarr", "events": jaxode.Event(lambda t, y, p: y[SUGAR] + 1)}
    scan = model.sweep((0, 2), {"rate": vary(np.geomspace(0.1, 10, 5), "rate")}, **options)
    assert scan.to_xarray()["rate"].size == 5
    *axes, bar = (figure := model.plot(scan)).axes
    assert [(ax.get_title(), ax.get_ylabel()) for ax in axes] == [(f"[{SUGAR}]", "µmol/L"), ("[Triose]", "µmol/L")]
    assert (bar.get_ylabel(), bar.get_yscale(), axes[0].get_xlabel()) == ("rate (1/min)", "log", "time (min)")
    assert figure.get_suptitle() == "Decay" and len({line.get_color() for line in axes[0].lines}) == 5


def test_the_command_takes_names_and_draws_a_narrow_peak_at_its_height(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "named.xml").write_text(NAMED, encoding="utf-8")
    assert main(["named.xml"]) == 0 and "1/min" in capsys.readouterr().out
    assert main(["named.xml", "--until", "1", "--points", "2", "--set", "rate=2", "--select", SUGAR]) == 0
    header, _, last = capsys.readouterr().out.splitlines()
    assert header == f'time,"{SUGAR}"' and float(last.split(",")[1]) == pytest.approx(6 * np.exp(-2), rel=1e-5)

    figures, reactions = [], {"A -> B": "100 * A", "B -> ": "100 * B"}
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    parts = {"species": {"A": 1, "B": 0}, "parameters": {"v": 0}, "rules": ["v' = 1"]}
    (tmp_path / "peak.xml").write_text(text_of(reactions=reactions, **parts))
    assert main(["peak.xml", "--until", "100", "--plot", "peak.png"]) == 0
    assert "Not saved: v. To save all that changes, add --select all." in capsys.readouterr().err
    assert figures[0].axes[0].lines[1].get_ydata().max() == pytest.approx(1 / np.e, rel=1e-3)


@pytest.mark.slow
def test_a_gradient_by_name(model):
    gradient = jax.grad(lambda p: model.solve((0, 2), p, saveat=[2.0], select=SUGAR).ys[SUGAR][0])({"rate": 0.5})
    assert gradient["rate"] == pytest.approx(-12 / np.e, rel=1e-5)


def test_noise_may_use_names(model):
    def shake(t, y, parameters, dw):
        return {SUGAR: parameters["rate"] * dw[SUGAR], "Triose": 0 * dw["Triose"]}

    def by_id(t, y, parameters, dw):
        return {"A": parameters["k1"] * dw["A"], "B": 0 * dw["B"]}

    named, plain = (model.solve((0, 2), dt=0.1, noise=jaxode.Noise(g, jax.random.key(0))).y for g in (shake, by_id))
    assert named == plain and abs(named["A"] - 6 * np.exp(-1)) > 1e-2
