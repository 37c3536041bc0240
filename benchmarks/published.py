"""The published models: how they agree with their usual solvers, compile, and fare far from their fits."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.curves import Reference
from benchmarks.harness import chosen, main, peak_memory, row, seconds
from benchmarks.workloads import combustion, dense, grid, networks
from benchmarks.workloads.base import Workload
from jaxode import sbml
from jaxode.problems import SWEEPS

STIFF: dict[str, Callable[[], Workload]] = {
    **{name: partial(networks.workload, name) for name in networks.CONDITIONS},
    **{name: partial(combustion.workload, name) for name in combustion.MIXTURES},
    **{f"gri30-{way}": partial(combustion.workload, "gri30", way) for way in combustion.SPELLINGS[1:]},
    "grid": partial(grid.workload, 8),
    "grid-single": partial(grid.workload, 1),
}
NON_STIFF = {make.__name__: make for make in (dense.species, dense.bodies, dense.kuramoto, dense.network)}
WORKLOADS = {name: cache(make) for name, make in (STIFF | NON_STIFF).items()}


def _batch(workload: Workload, method: str) -> Callable[[], jax.Array]:
    """Return what solves the members at rtol 1e-8, and tells whether each is ok."""
    return partial(jax.jit(jax.vmap(lambda x: workload.solve(x, 1e-8, method=method).ok)), workload.members)


def agreement() -> None:
    """One member beside RoadRunner at its tightest rtol, its gradient beside a difference, and the seconds to load."""
    import roadrunner

    row("network", "rtol", "largest error", "error of the gradient", "load", "RoadRunner's")
    for name in chosen(networks.CONDITIONS):
        network, workload = networks.Network(name), WORKLOADS[name]()
        member, peer = workload.members[0], workload.peer()
        direction = member * np.random.default_rng(0).normal(size=len(member))
        for rtol in (1e-11, 1e-10, 1e-9, 1e-8):  # It fails at the first two on Isensee's network.
            above, middle, below = results = peer.run(member + np.outer([1e-5, 0, -1e-5], direction), rtol)[0]
            if np.isfinite(results).all():
                break

        def loss(
            x: jax.Array, workload: Workload = workload, middle: np.ndarray = middle
        ) -> tuple[jax.Array, jax.Array]:
            result = workload.result(workload.solve(x, 1e-9))
            return jnp.sum(result / (workload.floor + np.abs(middle).max(axis=0))), result

        gradient, result = jax.jit(jax.grad(loss, has_aux=True))(member)
        difference = np.sum((above - below) / (workload.floor + np.abs(middle).max(axis=0))) / 2e-5
        errors = Reference(middle[None], workload.floor).error(result[None]), abs(gradient @ direction / difference - 1)
        loading = (seconds(load, str(network.path), repeats=1) for load in (sbml.load, _afresh(roadrunner)))
        row(name, *(f"{x:.0e}" for x in (rtol, *errors)), *loading)


def _afresh(roadrunner: ModuleType) -> Callable[[str], object]:
    """RoadRunner would otherwise find the model that it has just compiled."""
    roadrunner.Config.setValue(roadrunner.Config.LOADSBMLOPTIONS_RECOMPILE, True)
    return roadrunner.RoadRunner


def _first_result(name: str) -> None:
    """Print the seconds from the call to the first result. This runs in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    if name == "robertson":
        solve, members = partial(SWEEPS[name].solve, rtol=1e-6), SWEEPS[name].parameters(8)
    else:
        workload = WORKLOADS[name]()
        solve, members = (
            (lambda x, **options: workload.result(workload.solve(x, 1e-6, **options))),
            workload.members[:8],
        )
    jnp.zeros(1).block_until_ready()
    print(seconds(jax.jit(jax.vmap(partial(solve, method=os.environ["JAXODE_METHOD"]))), members, repeats=1))


def _in_new_process(call: str, **environment: str) -> list[float]:
    script = f"from benchmarks import published; published.{call}"
    return list(
        map(float, subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment).split())
    )


def first_results() -> None:
    """Seconds to the first result for 8 members, with an empty cache and then in a second process."""
    row("workload", "method", "first", "over Robertson's", "second process", "over the first")
    for method in ("rodas5p", "auto"):
        unit = min(_in_new_process("_first_result('robertson')", JAXODE_METHOD=method)[0] for _ in range(2))
        for name in chosen(["robertson", *networks.CONDITIONS, *combustion.MIXTURES]):
            with tempfile.TemporaryDirectory() as folder:
                cached = {"XDG_CACHE_HOME": folder, "JAXODE_CACHE": "1"}
                (first,), (second,) = (
                    _in_new_process(f"_first_result({name!r})", JAXODE_METHOD=method, **cached) for _ in range(2)
                )
            row(name, method, first, first / unit, second, second / first)


def bounds() -> None:
    """The networks with parameters drawn over their whole bounds, at rtol 1e-8: members that fail, and the time."""
    row("network", "members", "RoadRunner", "its time", "rodas5p", "bdf", "auto", "its time", "solved by another only")
    for name in chosen(networks.CONDITIONS):
        network = networks.Network(name)
        members = network.within_bounds(256 if len(network.species) < 100 else 8)
        workload = WORKLOADS[name]()._replace(members=members)
        results, theirs = network.roadrunner().run(members, 1e-8)
        failures = int(np.sum(~np.isfinite(results).all(axis=(1, 2))))
        runs = [_batch(workload, method) for method in ("rodas5p", "bdf", "auto")]
        ok, scale = [np.asarray(run()) for run in runs], 1e3 / len(members)
        ours = [int(np.sum(~flags)) for flags in ok]
        row(
            name,
            len(members),
            failures,
            scale * theirs,
            *ours,
            scale * seconds(runs[-1], repeats=1),
            int(np.sum((ok[0] | ok[1]) & ~ok[2])),
        )


def _grid_step(points: int) -> None:
    """Print the milliseconds for a step, and the bytes for a member. This runs in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    members = np.linspace(3.4, 3.2, 8)[:, None]
    run = (
        jax.jit(jax.vmap(partial(grid.Grid(points).solve, rtol=1e-3, end=0.02, method="rodas5p")))
        .lower(members)
        .compile()
    )
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # The peak so far is the compiler's.
    before, stats = peak_memory(), run(members).stats
    print(1e3 * seconds(run, members) / int(np.max(stats.steps + stats.rejected)) / 8, (peak_memory() - before) / 8)


def growth() -> None:
    """A step of `rodas5p` on the periodic grid, beside the size of its factors."""
    from jaxode.algebra.sparsity import find_pattern
    from jaxode.compiler.cost import MOST_FACTOR_ENTRIES
    from jaxode.sparse.elimination import plan_elimination

    row("grid", "entries of L and U", "operations to factor", "a step (ms)", "ns an operation", "bytes for each entry")
    for points in (32, 100):
        model, y = grid.Grid(points), jax.ShapeDtypeStruct((2 * points**2,), float)
        pattern = find_pattern(lambda y, _, model=model: model.f(0.0, y.reshape(model.y0.shape), 3.4).ravel(), y, ())
        plan, (step, memory) = (
            plan_elimination(pattern, False, MOST_FACTOR_ENTRIES),
            _in_new_process(f"_grid_step({points})"),
        )
        row(
            f"{points} x {points}",
            f"{plan.length:,}",
            f"{plan.operations:,}",
            step,
            1e6 * step / plan.operations,
            memory / plan.length,
        )


if __name__ == "__main__":
    main(__doc__, agreement, first_results, bounds, growth)
