"""The default method beside other solvers, and beside the best method that could be named, along whole curves.

Every solver has the same members. Times are microseconds for each, at an error of 1e-6.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers
from benchmarks.curves import LOOSEST, Curve, Reference, Run, measure, shared_errors, timed, times_faster
from benchmarks.harness import chosen, main, reference, row
from benchmarks.published import NON_STIFF, WORKLOADS
from benchmarks.workloads.base import Workload
from jaxode.problems import SWEEPS, Sweep

ERRORS = np.array([1e-4, 1e-6, 1e-9])
NAMED = {True: ("rodas5p", "bdf"), False: ("tsit5", "dop853")}  # Methods of the other kind lose by far.
MEMBERS = {True: 128, False: 2048}  # Of a standard sweep, by whether it is stiff. diffrax is fastest at about these.
_ORDER_8_BELOW = 1e-8


def ours(workload: Workload, method: str) -> Run:
    """Compile a method as a user would call it. A tight tolerance that is a plain number lets `auto` take order 8."""
    members = jax.device_put(workload.members)

    def member(parameters: jax.Array, rtol: jax.Array | float) -> jax.Array:
        solution = workload.solve(parameters, rtol, method=method)
        return jnp.where(solution.ok, workload.result(solution), jnp.nan)

    @cache
    def compiled(plain: float | None) -> Callable[[jax.Array, float], jax.Array]:
        batch = jax.vmap(lambda parameters, rtol: member(parameters, plain or rtol), (0, None))
        return jax.jit(batch).lower(members, 1e-6).compile()

    def run(rtol: float) -> tuple[np.ndarray, float]:
        solve = compiled(rtol if method == "auto" and rtol < _ORDER_8_BELOW else None)
        return timed(partial(solve, members))(rtol)

    return run


def _heading() -> None:
    peers = "usual peer", "its time", "auto: times faster", "fastest peer", "auto: times faster"
    row(
        "workload", "auto's time", *peers, "best named", "times faster", "auto / best, at 1e-4, 1e-6 and 1e-9", "errors"
    )


def _compare(name: str, workload: Workload, is_stiff: bool, theirs: dict[str, Run], exact: Reference) -> np.ndarray:
    """Print a row, and return the time of `auto` over the best named method's, at each error that they reach.

    The usual peer is the first, at its best setting.
    """
    curves = measure({method: ours(workload, method) for method in ("auto", *NAMED[is_stiff])} | theirs, exact)
    auto, scale = curves["auto"], 1e6 / len(workload.members)
    gains = {peer: times_faster(auto, curves[peer]) for peer in theirs if peer in curves}
    settings = [peer for peer in gains if peer.split()[0] == next(iter(theirs)).split()[0]]
    usual, fastest = (min(names, key=gains.__getitem__) for names in (settings, gains))
    named = {method: times_faster(curves[method], curves[usual]) for method in NAMED[is_stiff] if method in curves}
    best = max(named, key=named.__getitem__)
    ratios = _within_reach(auto) / np.fmin.reduce([_within_reach(curves[method]) for method in named])
    times = (float(scale * curve.at(1e-6)) for curve in (auto, curves[usual]))
    cells = next(times), usual, next(times), gains[usual], fastest, gains[fastest], best, named[best]
    span = shared_errors(auto, curves[usual])
    row(name, *cells, ", ".join(f"{x:.2f}" for x in ratios), f"{span[-1]:.0e} to {span[0]:.0e}")
    return ratios


def _within_reach(curve: Curve) -> np.ndarray:
    """Return the time at each of `ERRORS`, or NaN if that is over a decade beyond the curve."""
    is_near = (min(curve.errors) / 10 <= ERRORS) & (10 * max(curve.errors) >= ERRORS)
    return np.where(is_near, curve.at(ERRORS), np.nan)


def _summarise(ratios: list[np.ndarray]) -> None:
    if ratios:
        row("auto / best: geometric mean, and worst", float(np.exp(np.nanmean(np.log(ratios)))), np.nanmax(ratios))


def _peers(sweep: Sweep, members: np.ndarray) -> dict[str, Run]:
    """One that is not installed is left out."""
    solvers = {f"diffrax {name}": peers.diffrax_solver(sweep, name) for name in peers.DIFFRAX[sweep.stiff]}
    optional = {"pydiffsol": peers.diffsol_solver, "numbalsoda": peers.numbalsoda_solver}
    optional |= {} if sweep.stiff else {"heyoka": peers.heyoka_solver}
    solvers |= {name: make(sweep) for name, make in optional.items() if find_spec(name)}
    for solver in solvers.values():
        solver(members, 1e-4)
    return {name: timed(partial(solver, members), name == "heyoka") for name, solver in solvers.items()}


def sweeps() -> None:
    """The standard sweeps. The reference is SciPy's, for the first eight members."""
    _heading()
    ratios = []
    for name, sweep in ((name, SWEEPS[name]) for name in chosen(SWEEPS)):
        members, exact = sweep.parameters(MEMBERS[sweep.stiff]), Reference(reference(sweep), sweep.floor)
        workload = Workload(members, sweep.solve, lambda solution: solution.y, sweep.floor, NotImplemented)
        ratios.append(_compare(name, workload, sweep.stiff, _peers(sweep, members), exact))
    _summarise(ratios)


def published() -> None:
    """The published models. The reference is the peer's, at the tightest tolerance that it can meet."""
    _heading()
    ratios = []
    for name in chosen(WORKLOADS):
        workload = WORKLOADS[name]()
        peer = workload.peer()
        theirs = partial(peer.run, workload.members)
        exact = Reference.by(theirs, workload.floor, peer.tightest)
        if exact.resolution > LOOSEST / 10:
            row(name, f"{peer.name} gives no reference: its tightest solutions differ by {exact.resolution:.0e}")
            continue
        ratios.append(_compare(name, workload, name not in NON_STIFF, {peer.name: theirs}, exact))
    _summarise(ratios)


if __name__ == "__main__":
    main(__doc__, sweeps, published)
