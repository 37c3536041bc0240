"""The default method beside the best one that could be named. Times are milliseconds for each member."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import chosen, main, reference, row, seconds
from benchmarks.published import NON_STIFF, WORKLOADS, enter, error_of, loosest
from benchmarks.workloads.base import Workload
from jaxode.problems import SWEEPS

ERRORS = (1e-4, 1e-6, 1e-9)
_ROUNDS = 3


def _standard(name: str) -> Workload:
    sweep = SWEEPS[name]
    return Workload(sweep.parameters(2000), sweep.solve, lambda solution: solution.y, sweep.floor, NotImplemented)


def _with_plain_rtol(workload: Workload, exact: np.ndarray, target: float, rtol: float) -> Callable[[], object] | None:
    """Compile `auto` for one tolerance, as most users call it. Return it if it still meets the target error."""
    fixed = workload._replace(solve=lambda parameters, _, **options: workload.solve(parameters, rtol, **options))
    run = partial(enter(fixed, "auto").run, rtol)
    results, ok = run()
    return run if ok.all() and error_of(workload, results, exact) <= target else None


def _compare(name: str, workload: Workload, methods: tuple[str, ...], exact: np.ndarray | None) -> None:
    """Only methods of the right kind are entered: the others lose by far, or would not finish."""
    entrants = {method: enter(workload, method) for method in (*methods, "auto")}
    exact = entrants[methods[-1] if "dop853" in methods else methods[0]].run(1e-12)[0] if exact is None else exact
    for target in ERRORS:
        rtols = {method: loosest(workload, entrant, exact, target) for method, entrant in entrants.items()}
        runs = {method: partial(entrants[method].run, rtol) for method, rtol in rtols.items() if rtol > 0}
        if rtols["auto"] < 1e-8:  # A tolerance that is given as a number lets it choose a higher order.
            runs["auto"] = _with_plain_rtol(workload, exact, target, rtols["auto"]) or runs["auto"]
        rounds = [[seconds(run, repeats=1) for run in runs.values()] for _ in range(_ROUNDS)]
        times = dict(zip(runs, 1e3 * np.min(rounds, axis=0) / len(workload.members), strict=True))
        auto = times.pop("auto", np.nan)
        best = min(times, key=times.__getitem__, default=methods[0])
        first = entrants["auto"].compiling / entrants[best].compiling
        row(name, f"{target:.0e}", best, times.get(best, np.nan), auto, auto / times.get(best, np.nan), first)


def _heading() -> None:
    row("workload", "error", "best method", "its time", "auto", "auto / best", "compiling: auto / best")


def sweeps() -> None:
    """The standard sweeps, at matched error."""
    _heading()
    for name in chosen(SWEEPS):
        methods = ("rodas5p", "bdf") if SWEEPS[name].stiff else ("tsit5", "dop853")
        _compare(name, _standard(name), methods, reference(SWEEPS[name]))


def published() -> None:
    """The published models, at matched error. The reference is jaxode's own, at rtol 1e-12."""
    _heading()
    for name in chosen(WORKLOADS):
        _compare(name, WORKLOADS[name](), ("tsit5", "dop853") if name in NON_STIFF else ("rodas5p", "bdf"), None)


if __name__ == "__main__":
    main(__doc__, sweeps, published)
