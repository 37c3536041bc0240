import gzip

import numpy as np
import pytest

from jaxode import sbml
from jaxode.__main__ import main
from tests.sbml.writing import CHAIN, composed, text_of

NAMED = CHAIN.replace('id="small"', 'id="small" name="Müller, 5 µM"')
SAVED = {
    "mark": NAMED.encode("utf-8-sig"),
    "utf-16": NAMED.replace("UTF-8", "UTF-16").encode("utf-16"),
    "utf-16 that says otherwise": NAMED.encode("utf-16-be"),
    "latin-1": NAMED.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "windows": ("\n" + NAMED).replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(NAMED.encode()),
    "odd units": CHAIN.replace('id="k1"', 'id="k1" units="furlong"').encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_have_them(name, tmp_path):
    (tmp_path / "model.xml").write_bytes(SAVED[name])
    assert sbml.load(tmp_path / "model.xml")._digest == sbml.load(CHAIN)._digest


def test_ids_that_are_keywords_or_differ_in_case_and_no_states_at_all():
    model = sbml.load(text_of(parameters={"v": 1, "V": 2, "import": None}, rules=["import = v + 10 * V + time"]))
    np.testing.assert_allclose(model.solve((0, 1), {"V": 3.0}, saveat=[0, 1.0]).ys["import"], [31, 32])


def nested(depth):
    return text_of(parameters={"x": None}, rules=["x = " + "abs(" * depth + "1" + ")" * depth])


REFUSED = {
    "<html><body/></html>": "line 1: this is not SBML",
    "time,A\n0,1\n": "line 1: this is not SBML",
    CHAIN[: len(CHAIN) // 2]: r"line \d+: it is cut short",
    CHAIN.replace("<sbml ", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "secret.txt">]><sbml '): "entities are not read",
    CHAIN.replace(' value="0.5"', ""): "'k1' has no value",
    CHAIN.replace('value="0.5"', 'value="0,5"'): r"line \d+",
    CHAIN.replace("<ci> k1 </ci>", "<ci> k9 </ci>"): r"Line \d+: the <kineticLaw> uses 'k9'",
    CHAIN.replace("<times/>", "<frobnicate/>"): r"line \d+",
    text_of(parameters={"a": None, "b": None}, rules=["a = b", "b = a + 1"]): "in a circle: [ab] -> [ab]",
    text_of(parameters={"a": 1}, rules=["a' = delay(a, 1)"]): "the delay function",
    text_of(parameters={"a": 1}, functions={"g": "lambda(x, g(x))"}, rules=["a' = g(a)"]): "calls itself",
    text_of(parameters={"k": 1}, rules=["0 = k - 1"]): "algebraic rules",
    CHAIN.replace("version2", "version1")
    .replace('version="2"', 'version="1"')
    .replace("reversible=", 'fast="true" reversible='): "fast reactions",
    nested(300): "200 levels of nesting",
}


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=list(REFUSED.values()))
def test_what_is_refused_says_why(text, message):
    with pytest.raises(sbml.SBMLError, match=message):
        sbml.load(text)


def test_submodels_come_from_local_files_only(tmp_path):
    files = {"part.xml": CHAIN, "whole.xml": composed("part.xml"), "circle.xml": composed("circle.xml", "whole")}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert sbml.load(tmp_path / "whole.xml").parameters["left__k1"] == 0.5
    with pytest.raises(sbml.SBMLError, match="holds itself"):
        sbml.load(tmp_path / "circle.xml")
    with pytest.raises(sbml.SBMLError, match="only local files"):
        sbml.load(composed("urn:example:part"))


@pytest.mark.slow
def test_the_command_writes_csv_zarr_and_a_plot(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.xml").write_text(CHAIN)
    assert main(["model.xml", "--until", "2", "--points", "3", "--set", "k0=1", "--select", "[A]"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert header == "time,[A]"
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=","), [[t, 2 * np.exp(-t / 2)] for t in range(3)], rtol=1e-5)
    for out in ("scan.csv", "scan.zarr"):
        assert main(["model.xml", "--until", "2", "--vary", "k1=0.1:10:3:log", "--out", out, "--plot", "scan.png"]) == 0
    k, t, a = np.loadtxt("scan.csv", delimiter=",", skiprows=1, usecols=range(3)).T
    np.testing.assert_allclose(a, 3 * np.exp(-k * t), rtol=1e-4, atol=1e-7)
    assert (tmp_path / "scan.zarr" / "k1").is_dir() and (tmp_path / "scan.png").stat().st_size > 1000
    for flags, message in {"--set k=1": "nearest", "--vary k1=1:2": "FROM:TO:COUNT", "--out x.xlsx": ".csv or"}.items():
        with pytest.raises(SystemExit):
            main(["model.xml", "--until", "2", *flags.split()])
        assert message in capsys.readouterr().err
