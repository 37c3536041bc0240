"""Solve each curated BioModel with default options, compare it with RoadRunner, and check one of its gradients.

Get the models from github.com/sys-bio/BiomodelsStore. Each is solved to the time 100, or to twice the last time at
which something in it switches. The outcomes are printed by cause.
"""

import argparse
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import libsbml
import numpy as np
from jax import Array

import jaxode
from benchmarks.suites import add_options, run_all
from jaxode import sbml
from jaxode.backends.splitting import split
from jaxode.sbml.evaluation import Evaluator
from jaxode.sbml.formulas import COMPARISONS, TIME

SAVES, USUAL_END = 101, 100.0
AGREES = 1e-3  # Of each variable's largest size.
NEGLIGIBLE = 1e-6  # Of the typical variable, or initial value. One that stays smaller is compared at that size.
TIGHT, TIGHTER = 1e-9, 1e-11
SLOPES_AGREE, NUDGES = 1e-2, (1e-4, 1e-6, 1e-2)
SECONDS = 600  # For one model.


class Outcome(NamedTuple):
    """How a model went: the verdicts on its values and on its gradient, and the figures behind them."""

    case: str
    values: str
    gradient: str
    detail: str


def end_time(model: sbml.Model) -> float:
    """Return twice the last time that a trigger or a rate compares the time with, if that is beyond the usual end."""
    inventory, formulas, times = model._inventory, model._equations.formulas, [0.0]
    numbers = {symbol: np.float64(value) for symbol, value in model._equations.values.items()}
    point, time = Evaluator(formulas, numbers, np.dtype(float)), formulas.symbol(TIME)
    for term in (formulas.terms[part] for part in formulas.reach(model._dynamics.needed)):
        if term.operation in COMPARISONS and time in term.operands:
            other = inventory.start.resolve(term.operands[term.operands[0] == time])
            if set(formulas.symbols(other)) <= numbers.keys():
                times.append(float(point.number(other)))
    # Authors switch an input off for good by giving it an immense time.
    return max(USUAL_END, 2 * max(x for x in times if x < 1e6))


class Reference:
    """RoadRunner's solutions of one model."""

    def __init__(self, source: Path | str) -> None:
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.runner = roadrunner.RoadRunner(str(source))

    def assumed(self, symbols: Sequence[str]) -> dict[str, float]:
        """Return what it takes for species and compartments that have no value."""
        return {symbol: self.runner.getValue(symbol) for symbol in symbols}

    def solve(self, names: Sequence[str], times: np.ndarray, rtol: float, longest: float = 0.0) -> np.ndarray | None:
        """Return a column for each name, or None if it fails. It scales its atol by each initial value."""
        self.runner.resetAll()
        integrator = self.runner.integrator
        integrator.relative_tolerance, integrator.absolute_tolerance = rtol, rtol * 1e-5
        integrator.maximum_num_steps, integrator.maximum_time_step = 200_000, longest
        try:
            return np.array(self.runner.simulate(times[0], times[-1], len(times), ["time", *names]))[:, 1:]
        except RuntimeError:
            return None


def without_equalities(path: Path, width: float) -> str | None:
    """Return the model with each equality in a trigger widened, or None if it has none. RoadRunner steps over them.

    One on the time, a == b, becomes b <= a < b + width. Any other becomes a >= b, as for a state that rises to b.
    """
    document, count = libsbml.readSBMLFromFile(str(path)), 0

    def widened(node: libsbml.ASTNode) -> str:
        nonlocal count
        parts = [node.getChild(k) for k in range(node.getNumChildren())]
        if node.getType() in (libsbml.AST_LOGICAL_AND, libsbml.AST_LOGICAL_OR):
            return f"{node.getName()}({', '.join(map(widened, parts))})"
        if node.getType() != libsbml.AST_RELATIONAL_EQ or len(parts) != 2:
            return _text(node)
        count += 1
        a, b = sorted(map(_text, parts), key=lambda text: not re.search(r"\btime\b", text))
        return f"and(({a}) >= ({b}), ({a}) < ({b}) + {width})" if re.search(r"\btime\b", a) else f"({a}) >= ({b})"

    for trigger in (event.getTrigger() for event in document.getModel().getListOfEvents()):
        trigger.setMath(libsbml.parseL3Formula(widened(trigger.getMath())))
    return libsbml.writeSBMLToString(document) if count else None


def _text(node: libsbml.ASTNode) -> str:
    """Write a formula, with the time under the name that the parser knows."""
    pending = [node]
    while pending:
        if (part := pending.pop()).getType() == libsbml.AST_NAME_TIME:
            part.setName("time")
        pending += map(part.getChild, range(part.getNumChildren()))
    return libsbml.formulaToL3String(node)


def sizes_of(values: np.ndarray) -> np.ndarray:
    """Return the size that each variable's error is measured against."""
    largest = np.max(np.where(np.isfinite(values), np.abs(values), 0), axis=0)
    typical = [np.median(x[x > 0]) for x in (largest, np.nan_to_num(np.abs(values[0]), posinf=0)) if x.any()]
    return np.maximum(largest, NEGLIGIBLE * max(typical, default=1))


def difference(values: np.ndarray | None, expected: np.ndarray) -> tuple[float, int]:
    """Return the largest relative difference, and its column."""
    if values is None:
        return np.inf, 0
    with np.errstate(invalid="ignore"):
        gaps = np.abs(values - expected) / sizes_of(expected)
    is_alike = (values == expected) | ~np.isfinite(values) & ~np.isfinite(expected)
    worst = np.where(is_alike, 0, np.nan_to_num(gaps, nan=np.inf)).max(axis=0, initial=0)
    return float(worst.max(initial=0)), int(np.argmax(worst)) if worst.size else 0


def compare(
    solve: Callable[[float], np.ndarray | None], theirs: Callable[..., np.ndarray | None], ours: np.ndarray, end: float
) -> tuple[str, float, int]:
    """Judge our default solution. Where it differs, find out whether either solver's own error accounts for that."""
    attempts = (theirs(rtol) for rtol in (TIGHTER, TIGHT, 1e-7))
    if (expected := next((x for x in attempts if x is not None), None)) is None:
        return "solved, where RoadRunner fails", 0.0, 0
    error, column = difference(ours, expected)
    if error <= AGREES:
        return "agrees", error, column
    tight = solve(TIGHTER)
    tight = solve(TIGHT) if tight is None else tight
    if difference(tight, expected)[0] <= AGREES:
        is_sensitive = difference(theirs(1e-6), expected)[0] > AGREES
        return f"agrees at a tight tolerance{', as RoadRunner does with itself' * is_sensitive}", error, column
    careful = theirs(TIGHTER, end / 20_000)
    if careful is not None and min(difference(x, careful)[0] for x in (ours, tight)) <= AGREES:
        return "agrees once RoadRunner's steps are kept short", error, column
    if difference(theirs(TIGHT), expected)[0] > AGREES:
        return "cannot be told: RoadRunner disagrees with itself", error, column
    return "DIFFERS", error, column


def check_gradient(model: sbml.Model, given: dict[str, float], times: np.ndarray, ours: np.ndarray) -> tuple[str, str]:
    """Take the gradient of a weighted sum of the results in every parameter that is not 0, and a central difference."""
    values = {symbol: x for symbol, x in (model.parameters | given).items() if x != 0 and np.isfinite(x)}
    is_finite, random = np.isfinite(ours).all(axis=0), np.random.default_rng(0)
    names = [name for name, flag in zip(model.variables, is_finite, strict=True) if flag]
    if not values or not names:
        return "has none", ""
    weights = random.uniform(0.5, 1.5, (len(times), len(names))) / sizes_of(ours)[is_finite] / len(times) / len(names)
    # Times between the round ones at which inputs switch. There, a saved value would jump with a parameter.
    between = times[:-1] + np.diff(times) * (np.sqrt(2) - 1)

    def loss(factors: Array, rtol: Array, weight: Array, sensitivity: str = "auto") -> tuple[Array, Array]:
        """With a weight of 0, the adjoint takes no steps."""
        changed = dict(zip(values, split(factors * np.array([*values.values()])), strict=True))
        options = {"saveat": between, "select": names, "rtol": rtol, "sensitivity": sensitivity}
        solution = model.solve((0, times[-1]), given | changed, **options)
        total = jnp.sum(weights[1:] * jnp.stack([solution.ys[name] for name in names], axis=1))
        return weight * total, total

    run, ones = jax.jit(jax.grad(loss, has_aux=True)), np.ones(len(values))
    gradient = np.asarray(run(ones, 1e-6, 1.0)[0])
    mode = "" if np.isfinite(gradient).all() else ", but only forwards"
    if mode:
        gradient = np.asarray(jax.jit(jax.grad(lambda factors: loss(factors, 1e-6, 1.0, "forward")[0]))(ones))
    if not np.isfinite(gradient).all():
        culprits = [symbol for symbol, x in zip(values, gradient, strict=True) if not np.isfinite(x)]
        return "NOT FINITE", f"in {len(culprits)} of {len(values)}: {', '.join(culprits[:4])}"
    # A whole number may be a count, a flag or the exponent of something negative, and then has no neighbours.
    is_whole = np.array([x == round(x) for x in values.values()])
    direction, slopes = random.uniform(-1, 1, len(values)), list[float]()
    for own in (direction, direction * ~is_whole):
        for nudge in NUDGES:
            above, below = (float(run(ones + sign * nudge * own, 1e-10, 0.0)[1]) for sign in (1, -1))
            slopes.append((above - below) / (2 * nudge))
            if abs(slopes[-1] - gradient @ own) <= SLOPES_AGREE * np.linalg.norm(gradient * own) + 1e-6:
                return ("agrees" if own is direction else "agrees, but for whole numbers") + mode, ""
    detail = f"{gradient @ own:.6g} against {', '.join(f'{x:.6g}' for x in slopes[-len(NUDGES) :])}"
    near, nearer = slopes[-len(NUDGES) :][:2]
    if not abs(near - nearer) <= SLOPES_AGREE * abs(near):
        return "finite, but the differences do not settle", detail
    above, middle = (float(run(ones + nudge * own, 1e-10, 0.0)[1]) for nudge in (NUDGES[0], 0))
    if abs((above - middle) / NUDGES[0] - near) > SLOPES_AGREE * abs(near):
        return "finite, at a kink where the slopes on the two sides differ", detail
    tight = np.asarray(run(ones, 1e-10, 1.0)[0])
    is_close = abs(near - tight @ own) <= SLOPES_AGREE * np.linalg.norm(tight * own)
    return "agrees at a tight tolerance" if is_close else "DIFFERS", detail


def run_model(path: Path, has_gradient: bool) -> Outcome:
    """Load, solve, compare and differentiate."""
    jax.config.update("jax_enable_x64", True)
    logging.disable(logging.WARNING)
    case = path.parent.name
    try:
        reference = Reference(path)
    except RuntimeError:
        reference = None
    try:
        model = sbml.load(path)
    except sbml.SBMLError as error:
        if "flux balance" in str(error):  # RoadRunner runs the older ones, with every flux at a placeholder.
            return Outcome(case, "refused: a flux-balance model", "", "")
        is_run = reference is not None and reference.solve([], np.linspace(0, USUAL_END, SAVES), 1e-6) is not None
        cause = str(error).split(".")[0].split(",")[0] if "support" in str(error) else "a fault in the file"
        return Outcome(case, "NOT LOADED" if is_run else f"refused, as by RoadRunner: {cause}", "", str(error)[-200:])
    unset = model._inventory.unset
    given = dict.fromkeys(unset, 0.0) if reference is None else reference.assumed(unset)
    times, names = np.linspace(0, end_time(model), SAVES), model.variables

    def solve(rtol: float | None) -> jaxode.Solution:
        return model.solve((0, times[-1]), given, saveat=times, select="all", rtol=rtol)

    def table(solution: jaxode.Solution) -> np.ndarray | None:
        return np.array([solution.ys[name] for name in names]).reshape(-1, SAVES).T if solution.ok else None

    def theirs(rtol: float, longest: float = 0.0) -> np.ndarray | None:
        return None if reference is None else reference.solve(names, times, rtol, longest)

    if (ours := table(solution := solve(None))) is None:
        detail = f"{jaxode.Status(int(solution.status)).name} at t = {solution.t:.6g} of {times[-1]:g}"
        expected = theirs(1e-6)
        is_run = expected is not None and np.isfinite(expected[-1]).all()
        return Outcome(case, "FAILS" if is_run else "fails, as RoadRunner does", "", detail)
    verdict, error, column = compare(lambda rtol: table(solve(rtol)), theirs, ours, times[-1])
    width = times[-1] / 200_000
    if verdict == "DIFFERS" and (rewritten := without_equalities(path, width)) is not None:
        reference = Reference(rewritten)
        careful = lambda rtol, longest=0.0: theirs(rtol, width / 2)  # noqa: E731
        verdict, error, column = compare(lambda rtol: table(solve(rtol)), careful, ours, times[-1])
        verdict += "" if verdict == "DIFFERS" else ", once the equalities in RoadRunner's triggers are widened"
    gradient, detail = check_gradient(model, given, times, ours) if has_gradient else ("", "")
    return Outcome(case, verdict, gradient, f"{error:.1e} in {''.join(names[column : column + 1])}; {detail}")


def report(outcomes: Sequence[Outcome]) -> bool:
    """Print the models by cause. Tell whether all load, none is wrong, and 99% of those that RoadRunner runs solve."""
    causes: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        causes[f"values: {outcome.values}"].append(outcome)
        if outcome.gradient:
            causes[f"gradient: {outcome.gradient}"].append(outcome)
    for cause, own in sorted(causes.items(), key=lambda item: (item[0][0] == "g", -len(item[1]))):
        print(f"{len(own):5} {cause}")
        for outcome in own if not cause.endswith(": agrees") else ():
            print(f"        {outcome.case} {outcome.detail}")
    is_faulty = any(causes.get(x) for x in ("values: NOT LOADED", "values: DIFFERS", "gradient: DIFFERS"))
    failures = sum(len(causes.get(f"values: {x}", ())) for x in ("FAILS", "ERROR"))
    return not is_faulty and failures <= 0.01 * len(outcomes)


def _values_alone(path: Path) -> Outcome:
    return run_model(path, has_gradient=False)


def _with_gradient(path: Path) -> Outcome:
    return run_model(path, has_gradient=True)


def main() -> int:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the one that holds BIOMD0000000001 and the others")
    parser.add_argument("numbers", nargs="*", type=int, metavar="number", help="run only these, such as 12")
    parser.add_argument("--no-gradients", action="store_true", help="that takes a fifth of the time")
    add_options(parser, log="build/biomodels.jsonl")
    options = parser.parse_intermixed_args()
    paths = {path.parent.name: path for path in sorted(options.folder.glob("BIOMD*/*.xml"))}
    chosen = [name for name in paths if not options.numbers or int(name[5:]) in options.numbers][:: options.every]
    if not chosen:
        parser.error(f"there are no such models in {options.folder}")
    run = _values_alone if options.no_gradients else _with_gradient
    rows = run_all(run, {name: paths[name] for name in chosen}, options.log, options.jobs, SECONDS)
    outcomes = [
        Outcome(name, "ERROR", "", row) if isinstance(row, str) else Outcome(*row) for name, row in rows.items()
    ]
    return int(not report(outcomes))


if __name__ == "__main__":
    sys.exit(main())
