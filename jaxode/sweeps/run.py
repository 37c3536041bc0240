"""`sweep`: solve a grid of members, one chunk at a time."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxode.backends import approval
from jaxode.core.layout import is_traced
from jaxode.core.types import UserFunction
from jaxode.frontend.tracing import trace
from jaxode.reactions import gillespie
from jaxode.solution import Solution, summarise
from jaxode.solve import solve
from jaxode.status import is_ok
from jaxode.sweeps.chunks import members_in_chunk, solve_chunks
from jaxode.sweeps.grid import Grid
from jaxode.sweeps.identity import SweepArguments, identify, user_results
from jaxode.sweeps.memory import InMemory
from jaxode.sweeps.place import place_of
from jaxode.sweeps.store import OnDisk

# The fields of a solution that `reduce` takes the place of, as it does of the events.
_DROPPED_BY_REDUCE = ("t", "y", "y_last", "ts", "ys", "stats", "dense", "continuation")


def sweep(
    f: UserFunction,
    t_span: Any,
    y0: Any,
    args: Any = None,
    *,
    reduce: Callable[[Solution], Any] | None = None,
    store: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
    changes: Any = None,
    **options: Any,
) -> Solution:
    """Solve for every combination of the leaves marked by `jaxode.vary`, in chunks that fit in memory.

    Args:
        f: The right-hand side f(t, y, args), as for `solve`.
        t_span: The start and the end. Either may be varied.
        y0: The initial state: any pytree, of which any leaf may be varied.
        args: What is passed on to f: any pytree, of which any leaf may be varied.
        reduce: A JAX function of one member's `Solution`. Only its result, as `reduced`, and the status are kept.
        store: A directory or a URL to write each chunk to, as Zarr. Running the same sweep again resumes it.
        chunk_size: The most members in a chunk. By default it follows from their size.
        devices: The devices to share each chunk between. By default all, on every host.
        progress: Whether to show a progress bar, which appears after half a second.
        changes: Each reaction's change to the state. `gillespie` then runs in place of `solve`, with `f` as the rates.
        **options: Any options of `solve` or of `gillespie`. Those that are numbers or keys may be varied too.

    Returns:
        A `Solution` of NumPy arrays, with an axis in front for each dim, in the order in which the dims first appear
        (a dict's keys count in sorted order). With `store`, its arrays are read from disk when used. Failures
        are summed up in a warning.

    Examples:
        >>> from jaxode import vary
        >>> sweep(lambda t, y, k: -k * y, (0.0, 1.0), vary([1.0, 2.0], "start"), vary([1.0, 2.0, 3.0], "rate")).y.shape
        (2, 3)
    """
    if ("key" in options) != (changes is not None):
        raise TypeError("To sweep gillespie, give both changes and key. For a stochastic equation, give noise.")
    arguments = SweepArguments(t_span=t_span, y0=y0, args=args, options=options)

    def solve_member(own: SweepArguments) -> Solution:
        if changes is None:
            return solve(f, own.t_span, own.y0, own.args, **own.options)
        return gillespie(f, changes, own.t_span, own.y0, own.args, **own.options)

    def digests(grid: Grid, whole: Solution) -> dict[str, str]:
        origin = () if changes is None else [changes]
        return identify(arguments, grid, reduce, whole, functions=partial(user_results, f), origin=origin)

    return run_sweep(solve_member, arguments, digests, reduce, store, chunk_size, devices, progress, names={})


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
    """Do the work of `sweep`, for any way of solving a member.

    Args:
        solve_member: From one member's arguments, gives its solution.
        arguments: The sweep's arguments, with some leaves varied.
        digests: From the grid and the shapes of one member's solution, gives what identifies the sweep to a store.
        reduce: As for `sweep`.
        store: As for `sweep`.
        chunk_size: As for `sweep`.
        devices: As for `sweep`.
        progress: As for `sweep`.
        names: Names for the coordinates of some varied leaves, by the names of their paths.
    """
    if is_traced(arguments):
        raise TypeError("sweep runs outside jit, vmap and grad. Inside them, use jax.vmap over jaxode.solve.")
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number; got {chunk_size!r}.")
    grid = Grid(arguments)
    shapes = {}  # Of one member's solution, once it is traced: "whole" before `reduce`, and "kept" after.
    if jax.process_count() > 1:
        approval.agree()

    def member(values: list[jax.Array]) -> Solution:
        """Solve one member, given its value of each varied leaf, and return what is kept of its solution."""
        whole = solve_member(grid.member(values))
        kept = whole if reduce is None else _reduced(whole, reduce)
        shapes["whole"] = _shapes_of(whole)
        shapes["kept"] = _shapes_of(kept)
        return kept

    traced, closure = trace(member, grid.member_shapes(), differentiated=False)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("members",))
    labels = grid.labels(None if store is None else place_of(os.fspath(store)).name, names)
    chunk = grid.chunk_shape(int(chunk_size or members_in_chunk(shapes["whole"], mesh)))
    results = InMemory(shapes["kept"], labels, chunk)
    if store is not None:
        results = OnDisk(shapes["kept"], labels, chunk, identity=digests(grid, shapes["whole"]))

    with ExitStack() as stack:
        keeps_results = _open(results, stack)
        shows_progress = progress and jax.process_index() == 0
        solve_chunks(grid, traced, closure, mesh, results, keeps_results=keeps_results, progress=shows_progress)
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxode.sweep")
    if failed := sum(count for status, count in enumerate(results.counts) if not is_ok(status)):
        message = f"{failed:,} members failed: {summarise(results.counts)}. For advice, call check()."
        warnings.warn(message, stacklevel=2)
    leaves, labels = results.results()
    return replace(jax.tree.unflatten(jax.tree.structure(shapes["kept"]), leaves), labels=labels)


def _reduced(solution: Solution, reduce: Callable[[Solution], Any]) -> Solution:
    """Return a solution with the result of `reduce` in place of its other results."""
    dropped: dict[str, Any] = dict.fromkeys(_DROPPED_BY_REDUCE, None)
    return replace(solution, **dropped, events=(), reduced=jax.tree.map(jax.numpy.asarray, reduce(solution)))


def _shapes_of(solution: Solution) -> Solution:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), solution)


def _open(results: InMemory, stack: ExitStack) -> bool:
    """Get the results ready, and tell whether this host keeps them. Only the first host touches a store."""
    if not isinstance(results, OnDisk):
        results.allocate()
        return True
    is_first_host = jax.process_index() == 0
    is_open = False
    try:
        if is_first_host:
            stack.enter_context(results.opened())
        is_open = True
    finally:  # The other hosts must hear of a refusal, or they would wait for ever.
        if jax.process_count() > 1:
            is_open = _share_progress(results, is_open)
    if not is_open:
        raise ValueError("The first host could not open the store; its error says why.")
    return is_first_host


def _share_progress(results: OnDisk, is_open: bool) -> bool:
    """Copy what the first host found in the store to every host. Return whether the first host could open it."""
    message = [int(is_open), results.finished, len(results.damaged), *results.chunk]
    was_opened, finished, damaged_count, *chunk = _from_first(message)
    results.finished = finished
    results.chunk = tuple(chunk)
    if damaged_count:  # Every host must pass a list of the same length.
        own = sorted(results.damaged) if jax.process_index() == 0 else [0] * damaged_count
        results.damaged = set(_from_first(own))
    else:
        results.damaged = set()
    return bool(was_opened)


def _from_first(numbers: Sequence[int]) -> list[int]:
    """Return the first host's numbers, on every host."""
    return multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()
