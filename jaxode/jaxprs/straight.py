"""Branches and short loops as straight-line code, for the analyses that have no rules for them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxode.jaxprs.interpreter import all_equations
from jaxode.jaxprs.private import AnyJaxpr, branches_of, evaluate_jaxpr, scan_of, shape_of

# The most operations, in all its passes, of a loop that is unrolled. More would open longer loops to the analyses, and
# take longer to trace.
_MOST_UNROLLED = 5_000


def straightened(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return a jaxpr that does the work of a `cond` or a short `scan` without it; or None if there is none."""
    name = equation.primitive.name
    if name == "cond" and not branches_of(equation, equation.invars).is_by_platform:
        function = _all_branches
    elif name == "scan" and _is_short(equation):
        function = _unrolled
    else:
        return None
    return jax.make_jaxpr(partial(function, equation))(*(shape_of(atom.aval) for atom in equation.invars))


def _is_short(equation: JaxprEqn) -> bool:
    """Tell whether a `scan` makes at least one pass, and is small enough to unroll."""
    scan = scan_of(equation, equation.invars)
    size_of_pass = 1 + sum(1 for _ in all_equations(scan.body))
    return 0 < scan.length * size_of_pass <= _MOST_UNROLLED


def _all_branches(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Evaluate every branch of a `cond`, and select the results of the one that its index names."""
    cond = branches_of(equation, operands)
    results = [evaluate_jaxpr(function, *cond.operands) for function in cond.functions]
    return [lax.select_n(cond.index, *cases) for cases in zip(*results, strict=True)]


def _unrolled(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Evaluate a `scan` by a Python loop. Return its final state, and then its stacked outputs."""
    scan = scan_of(equation, operands)
    state = scan.state
    rows = []
    order = slice(None, None, -1 if scan.is_reversed else 1)
    for k in range(scan.length)[order]:
        given = [lax.index_in_dim(sequence, k, keepdims=False) for sequence in scan.sequences]
        results = evaluate_jaxpr(scan.body, *scan.constants, *state, *given)
        state = results[: len(state)]
        rows.append(results[len(state) :])
    return [*state, *(jnp.stack(column) for column in zip(*rows[order], strict=True))]
