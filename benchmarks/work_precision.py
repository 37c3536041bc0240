"""Work-precision diagrams of the standard sweeps and two published models. Writes docs/work_precision.png."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import headline, peers
from benchmarks.curves import Reference, Run, measure, timed
from benchmarks.harness import CHECKED_MEMBERS, STANDARD, Solver, main, ours, reference, row
from benchmarks.published import WORKLOADS
from benchmarks.workloads.base import Workload
from jaxode import plot
from jaxode.problems import SWEEPS, Sweep

PICTURE = Path(__file__).parent.parent / "docs" / "work_precision.png"
PUBLISHED = ("Bachmann", "h2o2")
Curve = tuple[list[float], list[float]]  # Errors, and the microseconds for each member.


def _solvers(sweep: Sweep) -> dict[str, tuple[Callable[[], Solver], int]]:
    """List each solver, with the batch that it is timed on."""
    methods = ("auto", "rodas5p", "radau5", "bdf") if sweep.stiff else ("auto", "tsit5", "dop853", "taylor")
    solvers = {f"jaxode {method}": (partial(ours, sweep, method=method), 2048) for method in methods}
    name = "Kvaerno5" if sweep.stiff else "Dopri8"
    solvers[f"diffrax {name}"] = partial(peers.diffrax_solver, sweep, name), 128 if sweep.stiff else 2048
    solvers["SciPy"] = partial(peers.scipy_solver, sweep), CHECKED_MEMBERS
    optional = {"numbalsoda": (peers.numbalsoda_solver, 128), "pydiffsol": (peers.diffsol_solver, 64)}
    optional |= {} if sweep.stiff else {"heyoka": (peers.heyoka_solver, 2048)}
    return solvers | {name: (partial(make, sweep), size) for name, (make, size) in optional.items() if find_spec(name)}


def _curves(runs: dict[str, Run], exact: Reference, members: dict[str, int]) -> dict[str, Curve]:
    curves = measure(runs, exact)
    return {name: (x.errors, [1e6 * t / members[name] for t in x.seconds]) for name, x in curves.items()}


def _standard(sweep: Sweep) -> dict[str, Curve]:
    runs, members = {}, {}
    for label, (make, members[label]) in _solvers(sweep).items():
        solve = partial(make(), sweep.parameters(members[label]))
        solve(1e-4)
        runs[label] = timed(solve, compiles=label == "heyoka")
    return _curves(runs, Reference(reference(sweep), sweep.floor), members)


def _published(workload: Workload) -> dict[str, Curve]:
    peer = workload.peer()
    runs = {f"jaxode {name}": headline.ours(workload, name) for name in ("auto", "rodas5p", "radau5", "bdf")}
    runs[peer.name] = partial(peer.run, workload.members)
    exact = Reference.by(runs[peer.name], workload.floor, peer.tightest)
    return _curves(runs, exact, dict.fromkeys(runs, len(workload.members)))


def diagrams() -> None:
    """Microseconds for each member at errors 1e-4, 1e-6 and 1e-9, on one core. A peer that is missing is left out."""
    figure, axes = plt.subplots(2, 3, figsize=(15, 9.5), layout="constrained")
    for name, panel in zip((*STANDARD, *PUBLISHED), axes.flat, strict=True):
        curves = _standard(SWEEPS[name]) if name in STANDARD else _published(WORKLOADS[name]())
        plot.work_precision(curves, ax=panel).set(title=name, ylabel="microseconds for each member", xlim=(2e-3, 1e-10))
        panel.legend(ncols=3, fontsize="small", frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.14))
        for label, curve in curves.items():
            row(name, label, *(_fastest(curve, goal) for goal in (1e-4, 1e-6, 1e-9)))
    figure.savefig(PICTURE, dpi=70)


def _fastest(curve: Curve, goal: float) -> float:
    return min((time for error, time in zip(*curve, strict=True) if error <= goal), default=np.nan)


if __name__ == "__main__":
    main(__doc__, diagrams)
