"""Tables as people save them, mistakes in them, and the command."""

import csv
import re

import jax
import numpy as np
import pytest

from jaxode import petab
from jaxode.__main__ import main
from jaxode.petab.tables import read_table
from tests.petab.writing import write

TIMES = np.array([1.0, 2.0, 4.0])
MEASURED = 3 * np.exp(-0.7 * TIMES)
TABLES = {
    "condition": "conditionId | k2\n off | 0",
    "observable": "observableId | observableFormula | noiseFormula | observableTransformation\n y | A | 0.5 | log",
    "measurement": "observableId | simulationConditionId | time | measurement | noiseParameters\n"
    + "\n".join(f"y | off | {t} | {m} |" for t, m in zip(TIMES, MEASURED, strict=True)),
    "parameter": """
        parameterId | parameterName | parameterScale | lowerBound | upperBound | nominalValue | estimate
        k1          | =rate(é)      | log10          | 0.01       | 10         | 0.25         | 1
        spare       | spare         | lin            | -2         | 2          | -1.5         | 0""",
}


def cells(function):
    return lambda text: "\n".join("\t".join(function(line.split("\t"))) for line in text.splitlines()).encode()


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "quoted": cells(lambda row: [f' "{cell}" ' for cell in row]),
    "empty rows": lambda text: ("\n\t\n" + text.replace("\n", "\n \t\n\n")).encode(),
    "trailing tabs and spaces": cells(lambda row: [f"{cell} \N{NO-BREAK SPACE}" for cell in row] + ["", " "]),
    "columns reversed": cells(lambda row: row[::-1]),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_a_table_as_people_save_it_reads_the_same(tmp_path, save):
    write(tmp_path, 1, **TABLES)
    path = tmp_path / "parameter.tsv"
    clean = [row.cells for row in read_table(path, ["parameterId"])]
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    assert [row.cells for row in read_table(path, ["parameterId"])] == clean and clean[0]["parameterName"] == "=rate(é)"


def test_a_column_is_known_in_any_case(tmp_path):
    observables = TABLES["observable"].replace("observableTransformation", "ObservableTRANSFORMATION")
    problem = petab.load(write(tmp_path, 1, **TABLES | {"observable": observables}), method="tsit5")
    assert problem.chi2(problem.nominal) == pytest.approx(np.sum((0.45 * TIMES / 0.5) ** 2))


def test_a_change_of_precision_after_loading_is_refused(tmp_path):
    with jax.enable_x64(False):
        problem = petab.load(write(tmp_path, 1, **TABLES), method="tsit5")
    with pytest.raises(ValueError, match="loaded in float32"):
        problem.objective(problem.nominal)


MISTAKES = [
    ("parameter", "0.25", "0,25", "row 2, column 'nominalValue': '0,25' holds a comma"),
    ("parameter", "0.01", "20", "row 2, column 'lowerBound': the lower bound, 20, must not be above"),
    ("parameter", "0.01", "0", "row 2, column 'lowerBound': on the log10 scale it must be above 0"),
    ("parameter", "-1.5", "", "row 3, column 'nominalValue': it needs a number"),
    ("parameter", "spare       |", "k1 |", "row 3, column 'parameterId': 'k1' is listed twice"),
    ("parameter", "spare       |", "r0 |", "row 3, column 'parameterId': 'r0' cannot be set"),
    ("parameter", "log10", "ln", "row 2, column 'parameterScale': it must be one of lin, log, log10"),
    ("parameter", "|", ",", "row 1: there is no column 'parameterId'. Its cells must be separated by tabs"),
    ("parameter", "=rate", '"rate', "row 2: it cannot be read"),
    ("condition", "k2", "k3", "row 2, column 'k3': 'k3' is not in the model"),
    ("condition", "k2", "k1", "row 2, column 'k1': 'k1' is in the parameter table"),
    ("condition", "| 0", "| 0,5", "row 2, column 'k2': '0,5' holds a comma"),
    ("condition", "| 0", "| 0 | 1", "row 2, column 3: '1' is in a column with no name"),
    ("observable", "| A |", "| a |", "row 2, column 'observableFormula': 'a' is not in the model.*nearest are 'A'"),
    ("observable", "| A |", "| y |", "row 2, column 'observableFormula': the observable 'y' holds itself"),
    ("observable", "| A |", "| A + |", "row 2, column 'observableFormula': the formula needs a number"),
    ("observable", "0.5", "0", "row 2, column 'noiseFormula': the noise must be above 0"),
    ("measurement", f"{MEASURED[1]}", "0", "row 3, column 'measurement': y is on a log scale"),
    ("measurement", "off | 4.0", "of | 4.0", "row 4, column 'simulationConditionId': 'of' is not a condition"),
    ("measurement", "| 4.0", "| -4", "row 4, column 'time': -4 is before the experiment's start"),
    ("measurement", "| 4.0", "| 1_0", "row 4, column 'time': it must be a number"),
    ("measurement", f"{MEASURED[0]} |", "1 | 2", "row 2, column 'noiseParameters': y has 0 placeholders; got 1"),
]


@pytest.mark.parametrize(("kind", "old", "new", "message"), MISTAKES)
def test_a_mistake_is_given_with_its_file_row_and_column(tmp_path, kind, old, new, message):
    path = write(tmp_path, 1, **TABLES | {kind: TABLES[kind].replace(old, new)})
    with pytest.raises(petab.PEtabError, match=re.escape(f"{tmp_path / kind}.tsv, ") + message):
        petab.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.xml", "'https://example.invalid/model.xml'", "only local files are read"),
        ("parameter.tsv", "absent.tsv", "no such file"),
        ("parameter.tsv", "!!python/object/apply:os.getcwd []", "names no parameter table"),
        ("parameter.tsv", "[" * 9000, "nested too deeply|not sound YAML"),
        ("format_version: 1", "format_version: 3", "must be 1 or 2.0.0"),
        ("problems:", "extensions: {sciml: {required: true}}\nproblems:", "does not support the extension 'sciml'"),
        ("problems:", "problems: [", "line 4: this is not sound YAML"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_in_the_yaml_file(tmp_path, old, new, message):
    path = write(tmp_path, 1, **TABLES)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(petab.PEtabError, match=message):
        petab.load(path)


@pytest.mark.slow
def test_the_command_describes_fits_and_keeps_the_problems_own_files(tmp_path, capsys):
    path, out = str(write(tmp_path, 1, **TABLES)), tmp_path / "result"
    assert main([path, "--method", "tsit5"]) == 0
    assert f"chi2           {np.sum((0.45 * TIMES / 0.5) ** 2):.2f}" in capsys.readouterr().out
    assert main([path, "--method", "tsit5", "--starts", "6", "--out", str(out), "--intervals"]) == 0
    with (out / "parameters.tsv").open(encoding="utf-8") as file:
        estimated, fixed = csv.DictReader(file, delimiter="\t")
    assert float(estimated["nominalValue"]) == pytest.approx(0.7, rel=1e-6)
    assert (estimated["parameterName"], fixed["nominalValue"]) == ("'=rate(é)", "-1.5")
    ends = np.loadtxt(out / "intervals.tsv", skiprows=1, usecols=(2, 3))
    np.testing.assert_allclose(ends, 0.7 + np.array([-1, 1]) * 1.959964 * 0.5 / np.linalg.norm(TIMES), rtol=1e-3)
    assert {picture.name for picture in out.glob("*.png")} == {"waterfall.png", "fit.png", "profiles.png"}
    with pytest.raises(ValueError, match="one of the problem's own files"):
        petab.load(path).write_parameters(tmp_path / "parameter.tsv", {"k1": 1})
    for flags in (["--out", str(out)], ["--until", "3"], ["--starts", "0"]):
        with pytest.raises(SystemExit, match="2"):
            main([path, *flags])
