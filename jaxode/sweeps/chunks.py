"""Solve a grid one chunk at a time, with the members of each chunk shared between the devices."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from tqdm import tqdm  # `tqdm.auto` warns in a notebook that has no widgets; the text bar works everywhere.

from jaxode.backends.interrupts import keeping_interrupts
from jaxode.frontend.tracing import Traced
from jaxode.solution import Solution
from jaxode.sweeps.grid import Grid, Region, divide_up, region_shape, regions
from jaxode.sweeps.memory import InMemory

# The limits of a chunk on each device, by whether it is a CPU: the bytes of its results, and its members times their
# equations. That product stands for its time. Larger chunks cost less overhead, but take longer to stop.
_CHUNK_BYTES = {True: 2**25, False: 2**29}
_CHUNK_EQUATIONS = {True: 2**17, False: 2**22}
_FEWEST_MEMBERS = 32  # The limit on the time never leaves a device fewer members than this.


def members_in_chunk(solution: Solution, mesh: Mesh) -> int:
    """Return the default number of members in a chunk, given the shapes of one member's solution.

    It bounds a chunk's memory, and its time too, since a chunk that has begun cannot be stopped.
    """
    is_cpu = mesh.devices.flat[0].platform == "cpu"
    bytes_of_member = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(solution))
    equations = sum(leaf.size for leaf in jax.tree.leaves(solution.y))
    most_by_memory = _CHUNK_BYTES[is_cpu] // bytes_of_member
    most_by_time = max(_CHUNK_EQUATIONS[is_cpu] // equations, _FEWEST_MEMBERS)
    return mesh.size * max(min(most_by_memory, most_by_time), 1)


@partial(jax.jit, static_argnums=(0, 1))
def _solve_chunk(member: Traced, mesh: Mesh, closure: list[Array], values: list[Array]) -> list[Array]:
    """Map one member's solve over the first axis of the varied `values`. Every host gets all the results."""
    batch = jax.vmap(member, in_axes=(None, 0))
    shared = jax.P()
    split = jax.P("members")
    if mesh.size > 1:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=(shared, split), out_specs=split, check_vma=False)
    results = batch(closure, values)
    if jax.process_count() > 1:
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, shared))
    return results


def _on_devices(arrays: list[np.ndarray], mesh: Mesh, spec: PartitionSpec) -> list[Array]:
    """Put arrays on the devices. Across hosts `device_put` communicates, which would cross with a running chunk."""
    sharding = NamedSharding(mesh, spec)
    return [jax.make_array_from_callback(np.shape(x), sharding, lambda index, x=x: x[index]) for x in arrays]  # type: ignore[misc]


def solve_chunks(
    grid: Grid, member: Traced, closure: list, mesh: Mesh, results: InMemory, *, keeps_results: bool, progress: bool
) -> None:
    """Solve every chunk that the results lack.

    The chunks are solved on another thread. This thread then hears Ctrl-C at once, and writes one chunk while the next
    one runs.

    Args:
        grid: The members.
        member: The trace of one member's solve, as a function of `closure` and of its value of each varied leaf.
        closure: The arrays that all the members share.
        mesh: The devices.
        results: Where each chunk is written.
        keeps_results: Whether this host writes them. If not, it only takes its part in solving.
        progress: Whether to show a progress bar.
    """
    # Every chunk is padded to one length, which the devices can share equally, so that it is compiled only once.
    padded = divide_up(math.prod(results.chunk), mesh.size) * mesh.size
    shared = _on_devices(closure, mesh, jax.P())
    structure = jax.tree.structure(results.member)
    compiled = None
    pending = []  # The chunks that have been submitted and not yet collected: at most two.

    def solve_chunk(compiled: Compiled, values: list[Array]) -> list[np.ndarray]:
        return list(map(np.asarray, compiled(shared, values)))

    def collect(number: int, region: Region, future: Future[list[np.ndarray]]) -> None:
        """Wait for a chunk, drop its padding, and write it in the shape of its box."""
        box = region_shape(region)
        members = math.prod(box)
        leaves = [x[:members].reshape(box + x.shape[1:]) for x in future.result()]
        if keeps_results:
            results.write(number, region, jax.tree.unflatten(structure, leaves))
        bar.update(members)

    pool = ThreadPoolExecutor(max_workers=1)
    bar = tqdm(
        total=math.prod(grid.shape),
        initial=results.counts.sum(),
        unit=" members",
        unit_scale=True,
        delay=0.5,
        disable=not progress,
    )
    try:
        with keeping_interrupts() as raise_if_interrupted:
            for number, region in enumerate(regions(grid.shape, results.chunk)):
                if not results.lacks(number):
                    continue
                raise_if_interrupted()
                values = _on_devices(grid.gather(region, padded), mesh, jax.P("members"))
                if compiled is None:
                    compiled = _solve_chunk.lower(member, mesh, shared, values).compile()
                pending.append((number, region, pool.submit(solve_chunk, compiled, values)))
                if len(pending) > 1:
                    collect(*pending.pop(0))
        for last in pending:
            collect(*last)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        bar.close()
