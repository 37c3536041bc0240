"""Run the PEtab test suite (github.com/PEtab-dev/petab_test_suite): its cases with SBML models, and its formulas."""

import argparse
import csv
import sys
from pathlib import Path

import jax
import numpy as np
import yaml

from jaxode import petab
from jaxode.petab.expressions import parse
from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import Formulas

_SYMBOLS = {"a": np.float64(3), "b": np.float64(5)}  # For the formula whose expected value is another formula.


def failures_of_case(folder: Path) -> list[str]:
    """List how a case's results differ from those expected."""
    expected = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    problem = petab.load(folder / f"_{folder.name}.yaml")
    p, simulated = problem.nominal, []
    for name in expected["simulation_files"]:
        with (folder / name).open() as file:
            simulated += [float(row["simulation"]) for row in csv.DictReader(file, delimiter="\t")]
    checks = [
        ("simulations", problem.simulate(p), simulated),
        ("llh", problem.log_likelihood(p), expected["llh"]),
        ("chi2", problem.chi2(p), expected["chi2"]),
    ]
    if expected.get("log_prior"):  # The suite gives each parameter's, to 14 places.
        expected["tol_log_prior"] *= len(expected["log_prior"])
        checks.append(("log_prior", problem.log_prior(p), sum(expected["log_prior"].values())))
        checks.append(("unnorm_log_posterior", -problem.objective(p), expected["unnorm_log_posterior"]))
    return [
        f"{name} is {found}, not {wanted}"
        for name, found, wanted in checks
        if not np.allclose(found, wanted, rtol=0, atol=expected[f"tol_{name}"])
    ]


def _value(text: str) -> float:
    formulas = Formulas()
    return float(Evaluator(formulas, _SYMBOLS, np.dtype(float)).number(parse(text, formulas, formulas.symbol)))


def failures_of_formulas(path: Path) -> list[str]:
    """List the formulas whose values are not those expected."""
    failures = []
    for case in yaml.load(path.read_text(), yaml.BaseLoader)["cases"]:
        wanted = _SYMBOLS["a"] * _SYMBOLS["b"] if case["expected"] == "a * b" else float(case["expected"])
        if not np.isclose(found := _value(case["expression"]), wanted, rtol=1e-13, atol=0):
            failures.append(f"{case['expression']} is {found}, not {wanted}")
    return failures


def main() -> int:
    """Print a line for each case. The exit code is 1 if any failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", type=Path, help="a copy of the repository")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run only every Nth case")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    root = options.suite / "petabtests" / "cases"
    if not (folders := sorted(root.glob("v*/sbml/[0-9]*"))[:: options.every]):
        parser.error(f"there are no cases in {root}")
    failed = 0
    for path in [*root.glob("v*/math/math_tests.yaml"), *folders]:
        failures = failures_of_case(path) if path.is_dir() else failures_of_formulas(path)
        failed += bool(failures)
        print(f"{path.relative_to(root)}: {'; '.join(failures) or 'passed'}", flush=True)
    print(f"{failed} failed, of {len(folders)} cases and the formulas.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
