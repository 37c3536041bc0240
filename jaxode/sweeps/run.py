"""`sweep`: solve a grid of members, one chunk at a time."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from tqdm import tqdm  # `tqdm.auto` warns in a notebook that has no widgets; the text bar works everywhere.

from jaxode.backends import approval
from jaxode.core.layout import is_traced
from jaxode.core.types import UserFunction
from jaxode.frontend.tracing import Traced, trace
from jaxode.reactions import gillespie
from jaxode.solution import Solution, summarise
from jaxode.solve import solve
from jaxode.status import is_ok
from jaxode.sweeps.grid import Grid, Region, region_shape, regions
from jaxode.sweeps.identity import SweepArguments, identify, user_results
from jaxode.sweeps.memory import InMemory
from jaxode.sweeps.place import place_of
from jaxode.sweeps.store import OnDisk

# For each device, by whether it is a CPU: the bytes of results in a chunk, and its members times their equations.
_CHUNK_BYTES = {True: 2**25, False: 2**29}
_CHUNK_EQUATIONS = {True: 2**17, False: 2**22}


def sweep(
    f: UserFunction,
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    reduce: Callable[[Solution], Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
    changes: Any = None,
    **options: Any,
) -> Solution:
    """Solve for every combination of the leaves marked by `jaxode.vary`, in chunks that fit in memory.

    Args:
        f: As for `solve`.
        t_span: As for `solve`; either end may be varied.
        y0: Likewise, for any leaf.
        args: Likewise.
        reduce: A JAX function of one member's `Solution`. Only its result, as `reduced`, and the status are kept.
        store: A directory or a URL to write each chunk to, as Zarr. Running the same sweep again resumes it.
        chunk_size: The most members in a chunk. By default it follows from their size.
        devices: The devices to share each chunk between. By default all, on every host.
        progress: Whether to show a progress bar, which appears after half a second.
        changes: Those of `gillespie`, which then runs in place of `solve`, with `f` as the rates.
        **options: Any options of `solve` or of `gillespie`. Those that are numbers or keys may be varied too.

    Returns:
        A `Solution` of NumPy arrays, with an axis in front for each dim, in the order in which the dims first appear
        (a dict's keys count in sorted order). With `store`, its arrays are read from disk when used. Failures
        are summed up in a warning.

    Example:
        >>> from jaxode import vary
        >>> sweep(lambda t, y, k: -k * y, (0.0, 1.0), vary([1.0, 2.0], "start"), vary([1.0, 2.0, 3.0], "rate")).y.shape
        (2, 3)
    """
    if ("key" in options) != (changes is not None):
        raise TypeError("To sweep gillespie, give both changes and key. For a stochastic equation, give noise.")
    arguments = SweepArguments(t_span, y0, args, options)

    def solve_member(own: SweepArguments) -> Solution:
        if changes is None:
            return solve(f, own.t_span, own.y0, own.args, **own.options)
        return gillespie(f, changes, own.t_span, own.y0, own.args, **own.options)

    def digests(grid: Grid, whole: Solution) -> dict[str, str]:
        return identify(arguments, grid, reduce, whole, partial(user_results, f), () if changes is None else [changes])

    return run_sweep(solve_member, arguments, digests, reduce, store, chunk_size, devices, progress, {})


def run_sweep(
    solve_member: Callable[[SweepArguments], Solution],
    arguments: SweepArguments,
    digests: Callable[[Grid, Solution], dict[str, str]],
    reduce: Callable[[Solution], Any] | None,
    store: str | os.PathLike[str] | None,
    chunk_size: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool,
    names: Mapping[str, str],
) -> Solution:
    """Do the work of `sweep`. `digests` identify it to a store, and `names` label some varied leaves by their paths."""
    if is_traced(arguments):
        raise TypeError("sweep runs outside jit, vmap and grad. Inside them, use jax.vmap over jaxode.solve.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number; got {chunk_size!r}.")
    grid = Grid(arguments)
    shapes = {}
    if jax.process_count() > 1:
        approval.agree()

    def member(values: list[Any]) -> Solution:
        whole = kept = solve_member(grid.member(values))
        if reduce is not None:
            dropped: dict[str, Any] = dict.fromkeys(("t", "y", "y_last", "ts", "ys", "stats", "dense", "continuation"))
            kept = replace(whole, **dropped, events=(), reduced=jax.tree.map(jax.numpy.asarray, reduce(whole)))
        shapes["whole"], shapes["kept"] = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (whole, kept))
        return kept

    traced = trace(member, grid.member_shapes(), differentiated=False)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("members",))
    labels = grid.labels(None if store is None else place_of(os.fspath(store)).name, names)
    chunk = grid.chunk_shape(int(chunk_size or _members_in_chunk(shapes["whole"], mesh)))
    results = InMemory(shapes["kept"], labels, chunk)
    if store is not None:
        results = OnDisk(shapes["kept"], labels, chunk, digests(grid, shapes["whole"]))
    with ExitStack() as stack:
        keeps = _open(results, stack)
        _run(grid, traced, mesh, results, keeps, progress and jax.process_index() == 0)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxode.sweep")
    if failed := sum(count for status, count in enumerate(results.counts) if not is_ok(status)):
        message = f"{failed:,} members failed: {summarise(results.counts)}. For advice, call check()."
        warnings.warn(message, stacklevel=2)
    leaves, labels = results.results()
    return replace(jax.tree.unflatten(jax.tree.structure(shapes["kept"]), leaves), labels=labels)


def _members_in_chunk(solution: Solution, mesh: Mesh) -> int:
    """Bound a chunk's memory, and its time too, since a chunk that has begun cannot be stopped."""
    is_cpu = mesh.devices.flat[0].platform == "cpu"
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(solution))
    equations = sum(leaf.size for leaf in jax.tree.leaves(solution.y))
    return mesh.size * max(min(_CHUNK_BYTES[is_cpu] // size, max(_CHUNK_EQUATIONS[is_cpu] // equations, 32)), 1)


def _open(results: InMemory, stack: ExitStack) -> bool:
    """Get the results ready, and tell whether this host keeps them. Only the first host touches a store."""
    if not isinstance(results, OnDisk):
        results.allocate()
        return True
    first = jax.process_index() == 0
    opened = 0
    try:
        if first:
            stack.enter_context(results.opened())
        opened = 1
    finally:  # The other hosts must hear of a refusal, or they would wait for ever.
        if jax.process_count() > 1:
            opened, results.finished, count, *chunk = _from_first(
                [opened, results.finished, len(results.damaged), *results.chunk]
            )
            results.chunk = tuple(chunk)
            results.damaged = set(_from_first(sorted(results.damaged) if first else [0] * count) if count else ())
    if not opened:
        raise ValueError("The first host could not open the store; its error says why.")
    return first


def _from_first(numbers: Sequence[int]) -> list[int]:
    """Return the first host's numbers, on every host."""
    return multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()


@partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(member: Traced, mesh: Mesh, closure: list[Any], values: list[Any]) -> list[Any]:
    batch = jax.vmap(member, (None, 0))
    specs = (jax.P(), jax.P("members"))
    if mesh.size > 1:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    results = batch(closure, values)
    everywhere = NamedSharding(mesh, jax.P())
    return jax.lax.with_sharding_constraint(results, everywhere) if jax.process_count() > 1 else results


def _place(arrays: list[Any], mesh: Mesh, spec: Any) -> list[Any]:
    """Put arrays on the devices. Across hosts `device_put` communicates, which would cross with a running chunk's."""
    sharding = NamedSharding(mesh, spec)
    return [jax.make_array_from_callback(np.shape(x), sharding, lambda index, x=x: x[index]) for x in arrays]  # type: ignore[misc]


def _run(
    grid: Grid, traced: tuple[Traced, list[Any]], mesh: Mesh, results: InMemory, keeps: bool, progress: bool
) -> None:
    """Solve the chunks on another thread: this one then hears Ctrl-C at once, and writes one while the next runs."""
    padded = -(-math.prod(results.chunk) // mesh.size) * mesh.size
    closure = _place(traced[1], mesh, jax.P())
    tree = jax.tree.structure(results.member)
    compiled = None
    pending = []

    def solve_chunk(compiled: Any, values: list[Any]) -> list[np.ndarray]:
        return list(map(np.asarray, compiled(closure, values)))

    def collect(number: int, region: Region, future: Future[list[np.ndarray]]) -> None:
        shape = region_shape(region)
        leaves = [x[: math.prod(shape)].reshape(shape + x.shape[1:]) for x in future.result()]
        if keeps:
            results.write(number, region, jax.tree.unflatten(tree, leaves))
        bar.update(math.prod(shape))

    pool = ThreadPoolExecutor(1)
    bar = tqdm(
        total=math.prod(grid.shape),
        initial=results.counts.sum(),
        unit=" members",
        unit_scale=True,
        delay=0.5,
        disable=not progress,
    )
    try:
        for number, region in enumerate(regions(grid.shape, results.chunk)):
            if not results.lacks(number):
                continue
            values = _place(grid.gather(region, padded), mesh, jax.P("members"))
            compiled = compiled or _solve_chunk.lower(traced[0], mesh, closure, values).compile()
            pending.append((number, region, pool.submit(solve_chunk, compiled, values)))
            if len(pending) > 1:
                collect(*pending.pop(0))
        for last in pending:
            collect(*last)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        bar.close()
