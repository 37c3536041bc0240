"""Check that a system can be split into positions and momenta."""

from functools import lru_cache

import jax

from jaxode.algebra.sparsity import find_dependence_exactly
from jaxode.core.layout import Layout
from jaxode.driver.problem import FlatProblem

_INSTEAD = 'Use method="gauss4" with dt, which is symplectic for any Hamiltonian.'


@lru_cache(maxsize=256)
def count_positions(problem: FlatProblem, state: Layout) -> int:
    """Return the length of q, or say why the state is not a pair (q, p) with a separable f."""
    parts = state.tree.children()
    if len(parts) != 2 or any(state.is_complex) or not issubclass(state.tree.node_data()[0], tuple | list):  # type: ignore[index]
        raise ValueError(
            f"A symplectic method needs y0 = (q, p), a tuple of two real pytrees; got {state.describe()}. {_INSTEAD}"
        )
    if not problem.has_jvp:
        raise ValueError("f holds a callback or a custom_vjp, so it cannot be shown to be separable.")
    count = sum(state.sizes[: parts[0].num_leaves])
    p = problem.parameters
    y = jax.ShapeDtypeStruct((problem.size,), state.dtype)
    depends = find_dependence_exactly(lambda y, p: problem.field(p.t0, y, p), y, p)
    for name, block in {"q": depends[:count, :count], "p": depends[count:, count:]}.items():
        if block.count_nonzero():
            raise ValueError(f"f is not separable: {name}' depends on {name}. {_INSTEAD}")
    return count
