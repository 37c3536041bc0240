"""The files of a PEtab problem, and the text of a standalone script that loads them and asserts what must hold."""

import math

import libsbml

from tests.generated.petab.cases import CONSTANTS, SIZE
from tests.generated.script import COMPARE, PREAMBLE, array_text
from tests.sbml.writing import text_of

VALUE_ERROR, SLOPE_ERROR = 5e-6, 2e-5  # As many times the default rtol as other problems are allowed.

RUN = """\
def results(p):
    return jnp.append(problem.simulate(p), problem.log_likelihood(p))


with tempfile.TemporaryDirectory() as folder:
    for name, text in FILES.items():
        Path(folder, name).write_text(text)
    problem = petab.load(Path(folder, "problem.yaml"), method="{method}", backend="{backend}")
p = np.array([problem.nominal[name] for name in ESTIMATED])
"""
DERIVATIVES = {
    "jacfwd": "jax.jacfwd(lambda p: results(dict(zip(ESTIMATED, p))))",
    "grad": "jax.grad(lambda p: problem.log_likelihood(dict(zip(ESTIMATED, p))))",
}


def _model(case):
    a, b, e = (f"({name} / cell)" if case.species[name].is_amount else name for name in "ABE")
    inflow = "k_in * piecewise(1, time < k_when, 0.3)" if case.at_k_when == "step" else "k_in"
    assigned = {name: f"{x.start} * k_start" for name, x in case.species.items() if x.given == "assignment"}
    text = text_of(
        sizes={"cell": SIZE},
        species={f"[{name}]" if x.given == "concentration" else name: x.start for name, x in case.species.items()},
        parameters=CONSTANTS | {"k_twice": None, "total": None, "x": 0.5},
        starts=assigned | {"k_twice": "2 * k1"},
        reactions={
            "-> A": f"cell * {inflow}",
            "A -> B": f"cell * (k_twice * {e} * {a} / (1 + {a}) - k2 * {b})",
            "A ->": f"cell * k_out * {a}",
            "B ->": f"cell * k_out * {b}",
        },
        rules=[f"total = {a} + {b}", f"x' = k1 * ({b} - x)"],
        events=[{"when": "time >= k_when", "then": {"A": "A + 0.5"}}] * (case.at_k_when == "event"),
    )
    document = libsbml.readSBMLFromString(text)
    for name, species in case.species.items():
        document.getModel().getSpecies(name).setHasOnlySubstanceUnits(species.is_amount)
    document.getModel().getSpecies("E").setConstant(case.is_enzyme_constant)
    return libsbml.writeSBMLToString(document)


def _table(rows, *columns):
    """Return the text for some dicts. It has the `columns` that are named, and any others that a row has."""
    columns = list(dict.fromkeys([*columns, *(column for row in rows for column in row)]))
    lines = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
    return "".join("\t".join(cells) + "\n" for cells in lines)


def _periods(case):
    """Yield the id of each period's experiment, that of its condition, and the period."""
    for number, periods in enumerate(case.experiments):
        for k, period in enumerate(periods):
            yield f"e{number}", f"c{number}_{k}", period


def _design(case):
    if case.version == 1:
        return {"condition": _table([{"conditionId": name} | period.changes for _, name, period in _periods(case)])}
    conditions = [
        {"conditionId": name, "targetId": target, "targetValue": value}
        for _, name, period in _periods(case)
        for target, value in period.changes.items()
    ]
    experiments = [
        {"experimentId": experiment, "time": period.start, "conditionId": name if period.changes else ""}
        for experiment, name, period in _periods(case)
    ]
    return {
        "condition": _table(conditions, "conditionId", "targetId", "targetValue"),
        "experiment": _table(experiments),
    }


def _observable(case, number):
    observable, row = case.observables[number], {"observableId": f"y{number}"}
    for kind, text in zip(("observable", "noise"), observable[:2], strict=True):
        row[f"{kind}Formula"] = text.format(placeholder := f"{kind}Parameter1_y{number}")
        if case.version == 2 and "{0}" in text:
            row[f"{kind}Placeholders"] = placeholder
    if case.version == 2:
        return row | {"noiseDistribution": observable.noise}
    scale, _, family = observable.noise.rpartition("-")
    return row | {"observableTransformation": scale or "lin", "noiseDistribution": family}


def _measurement(case, given):
    row = {"observableId": f"y{given.observable}", "time": given.time, "measurement": given.value}
    for kind, text, override in zip(("observable", "noise"), case.observables[given.observable], given.overrides):  # noqa: B905
        row[f"{kind}Parameters"] = override if "{0}" in text else ""
    if case.version == 2:
        return row | {"experimentId": f"e{given.experiment}"}
    if math.isinf(case.experiments[given.experiment][0].start):
        row["preequilibrationConditionId"] = f"c{given.experiment}_0"
    return row | {"simulationConditionId": f"c{given.experiment}_{len(case.experiments[given.experiment]) - 1}"}


def _parameter(case, name):
    row = {"parameterId": name, "lowerBound": 0.01, "upperBound": 10, "nominalValue": case.parameters[name]}
    if case.version == 2:
        return row | {"estimate": str(name in case.estimated).lower()}
    return row | {"estimate": int(name in case.estimated), "parameterScale": "log10" if name[0] == "k" else "lin"}


def files(case):
    """Return the text of each file, by its name."""
    tables = _design(case) | {
        "observable": _table([_observable(case, number) for number in range(len(case.observables))]),
        "measurement": _table([_measurement(case, row) for row in case.measurements]),
    }
    lists = [f"{kind}_files: [{kind}.tsv]" for kind in tables]
    if case.version == 1:
        lines = ["format_version: 1", "parameter_file: parameter.tsv", "problems:", "- sbml_files: [model.xml]"]
        lines += [f"  {line}" for line in lists]
    else:
        lines = ["format_version: 2.0.0", "parameter_files: [parameter.tsv]", *lists]
        lines += ["model_files: {model: {language: sbml, location: model.xml}}"]
    tables["parameter"] = _table([_parameter(case, name) for name in case.parameters])
    others = {"problem.yaml": "\n".join(lines), "model.xml": _model(case)}
    return {f"{kind}.tsv": text for kind, text in tables.items()} | others


def _comparison(name, function, expected, error, is_batched):
    call = f"jax.vmap({function})(np.outer([0.9, 1, 1.1], p))[1]" if is_batched else f"{function}(p)"
    return f'compare("{name}", np.asarray({call}), {expected}, {error} * np.maximum(1, np.abs({expected})))'


def write(case, answer):
    """Return the script for a case whose right result is `answer`."""
    constants = [
        "FILES = {\n" + "".join(f"    {name!r}: '''{text}''',\n" for name, text in files(case).items()) + "}",
        f"ESTIMATED = {list(case.estimated)}",
        "# From SciPy: the prediction for each measurement, and the log-likelihood.",
        f"VALUES = {array_text(answer.values)}",
    ]
    checks = [
        _comparison("value", "(lambda p: results(dict(zip(ESTIMATED, p))))", "VALUES", VALUE_ERROR, case.is_batched)
    ]
    if case.derivative != "none":
        constants.append(f"SLOPES = {array_text(answer.slopes if case.derivative == 'jacfwd' else answer.slopes[-1])}")
        checks.append(_comparison("derivative", DERIVATIVES[case.derivative], "SLOPES", SLOPE_ERROR, case.is_batched))
    preamble = "import tempfile\nfrom pathlib import Path\n\n" + PREAMBLE.replace(
        "import jaxode", "from jaxode import petab"
    )
    run = RUN.format(method=case.method, backend=case.backend) + "\n".join(checks)
    return "\n\n\n".join([preamble + "\n" + "\n".join(constants), COMPARE.rstrip(), run]) + "\n"
