"""The methods against one another, against published work counts, and against SciPy and heyoka."""

from functools import partial
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

from benchmarks import peers
from benchmarks.harness import main, matched, ours, race, row, tolerances, warm_seconds
from jaxode.methods import GeneralLinear
from jaxode.problems import PROBLEMS, SWEEPS, Problem

# Steps, evaluations and Jacobians of VODE, LSODE and MEBDF at tolerance 1e-6: Purba (1996), tables G.1 to G.4.
PURBA = {
    "robertson_long": ("508/869/14", "363/483/66", "493/1003/20"),
    "enright_d4": ("38/58/1", "31/45/11", "35/52/1"),
    "gupta_wallace": ("127/154/3", "106/125/10", "92/154/2"),
    "kidney_0.99": ("238/444/21", "", "305/728/19"),
    "kidney_0.9": ("531/1032/48", "", "482/1095/44"),
    "kidney_0": ("885/1650/69", "", "620/1456/51"),
}


def _scipy(problem: Problem, method: str, tolerance: float) -> Any:
    f, jacobian = jax.jit(problem.f), jax.jit(jax.jacfwd(problem.f, 1))
    return solve_ivp(
        f, problem.t_span, problem.y0, method, args=(problem.args,), jac=jacobian, rtol=tolerance, atol=tolerance
    )


def _counts(stats: Any) -> str:
    return f"{stats.steps}/{stats.f_evals}/{stats.jacobians}"


def purba() -> None:
    """Steps/evaluations/Jacobians. The others run at 1e-6; ours at the loosest tolerance to match LSODA's error."""
    row("problem", "VODE", "LSODE", "MEBDF", "LSODA", "bdf", "mebdf", "multistep")
    for name, published in PURBA.items():
        problem, peer = PROBLEMS[name], _scipy(PROBLEMS[name], "LSODA", 1e-6)
        cells, error = [], problem.error(peer.y[:, -1], floor=1)
        for method in ("bdf", "mebdf", "multistep"):
            runs = (problem.solve(method=method, rtol=tolerance, atol=tolerance) for tolerance in tolerances(10))
            cells.append(_counts(next(run for run in runs if problem.error(run.y, floor=1) <= error).stats))
        row(name, *published, f"{len(peer.t) - 1}/{peer.nfev}/{peer.njev}", *cells)


def oscillatory(angle: float, size: float = 1000.0) -> Problem:
    """A linear problem with slow modes, and a fast pair so many degrees from the negative axis."""
    a, b = size * np.cos(np.radians(angle)), size * np.sin(np.radians(angle))
    matrix = block_diag([[-a, b], [-b, -a]], np.diag([-4, -1, -0.5, -0.1]))
    return Problem(lambda t, y, matrix: matrix @ y, (0.0, 20.0), np.ones(6), matrix, expm(20 * matrix) @ np.ones(6))


def brown() -> None:
    """Brown's claim, at tolerance 1e-6: steps, and microseconds for each of 1,000 members."""
    row("problem", "SciPy BDF", "brown", "ratio", "SciPy at brown's error", "ratio", "time: brown", "bdf", "rodas5p")
    problems = {f"{angle} degrees": oscillatory(angle) for angle in (65, 75, 85, 89)} | {"hires": PROBLEMS["hires"]}
    for name, problem in problems.items():
        solution = problem.solve(method="brown", rtol=1e-6, atol=1e-6)
        steps, error = int(solution.stats.steps), problem.error(solution.y, floor=1)
        runs = (_scipy(problem, "BDF", tolerance) for tolerance in tolerances(12))
        peer = next(runs)
        equal = next(run for run in chain([peer], runs) if problem.error(run.y[:, -1], floor=1) <= error)
        solvers = [
            jax.jit(jax.vmap(lambda x, m=m, p=problem: p.solve(method=m, rtol=x, atol=x).y))
            for m in ("brown", "bdf", "rodas5p")
        ]
        times = [1e3 * warm_seconds(solver, jnp.full(1000, 1e-6)) for solver in solvers]
        same, more = len(peer.t) - 1, len(equal.t) - 1
        row(name, same, steps, steps / same, more, steps / more, *times)


def lee() -> None:
    """Lee's experiments at rtol 1e-6: steps/evaluations/Jacobians and error; then Newton iterations by predictor."""
    problems = {name: PROBLEMS[name] for name in ("vdpol", "orego", "hires")}
    row("method", *problems)
    tableaux = {name: GeneralLinear.irks(name) for name in ("s2o1a", "s3o2a", "s3o2b", "s4o3a", "s4o3b", "s4o3e")}
    for name, method in (tableaux | {"bdf": "bdf", "rodas5p": "rodas5p"}).items():
        runs = {
            problem: problem.solve(method=method, rtol=1e-6, atol=1e-8, max_steps=10**6)
            for problem in problems.values()
        }
        row(name, *(f"{_counts(run.stats)}, {problem.error(run.y):.0e}" for problem, run in runs.items()))
    for predictor in ("P1o0", "P2o1", "P3op", "P4op"):
        method = GeneralLinear.irks(predictor=predictor)
        row(
            f"s4o3b, {predictor}",
            *(int(p.solve(method=method, rtol=1e-6, atol=1e-8).stats.newton_iterations) for p in problems.values()),
        )


def accurate() -> None:
    """High accuracy, on one core; microseconds for each member."""
    row("sweep", "error", "times")
    for name, target, methods in (
        ("lorenz", 1e-12, ("tsit5", "dop853", "taylor")),
        ("hires", 1e-10, ("rodas5p", "radau5")),
    ):
        sweep = SWEEPS[name]
        solvers = {method: partial(ours, sweep, method=method) for method in methods}
        if not sweep.stiff:
            solvers["heyoka"] = partial(peers.heyoka_solver, sweep)
        times = race(*(matched(sweep, make, 2048, target) for make in solvers.values()))
        row(name, f"{target:.0e}", ", ".join(f"{label} {time:.3g}" for label, time in zip(solvers, times, strict=True)))


def controllers() -> None:
    """Attempted steps for error 1e-6 (irks: 1e-4), from a fit over tolerances; the geometric mean of four problems."""
    stiff, calm = (
        ("vdpol", "orego", "hires", "robertson"),
        ("hemker_7_2", "hemker_7_8", "riccati", "lee_1"),
    )
    single, varying = ("i", "pi", "gustafsson", "s1", "s2", "s3"), ("gear", "butcher")
    families = {
        "tsit5": calm,
        "dop853": calm,
        "taylor": calm,
        "rodas5p": stiff,
        "radau5": stiff,
        "irks": stiff,
        "adams": calm,
        "bdf": stiff,
        "brown": stiff,
    }

    def attempts(problem: Problem, target: float, **options: Any) -> float:
        runs = jax.vmap(lambda rtol: problem.solve(rtol=rtol, atol=1e-4 * rtol, **options))(jnp.logspace(-3, -9, 24))
        errors = np.log([max(problem.error(y), 1e-16) for y in runs.y])
        work, known = np.log(runs.stats.steps + runs.stats.rejected), np.isfinite(errors)
        slope = -np.std(work[known]) / np.std(errors[known])
        return work[known].mean() + slope * (np.log(target) - errors[known].mean())

    for method, names in families.items():
        choices = varying if method in ("adams", "bdf", "brown") else single
        problems, target = [PROBLEMS[name] for name in names], 1e-4 if method == "irks" else 1e-6
        means = [
            np.exp(np.mean([attempts(p, target, method=method, controller=choice) for p in problems]))
            for choice in choices
        ]
        row(method, *(f"{choice} {mean:.0f}" for choice, mean in zip(choices, means, strict=True)))


if __name__ == "__main__":
    main(__doc__, purba, brown, lee, accurate, controllers)
