"""Cut a function down to some entries of its result.

Liveness keeps all that goes into an array. A right-hand side is mostly an array that was joined from separate
formulas, so here the wanted entries are followed back to the join, and the other formulas are left out. For entry 0
of `stack([-y[0], exp(y[1])])`, the exponential is never computed.
"""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxode.jaxprs.interpreter import ArrayRewriter
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import (
    CUSTOM_DERIVATIVES,
    AnyJaxpr,
    bind,
    branches_of,
    open_jaxpr,
    shape_of,
    stored_call,
)
from jaxode.jaxprs.table import Nature, named

_REARRANGING = named(Nature.REARRANGES)
_ENTRY_BY_ENTRY = {"add", "sub", "mul", "div", "neg", "select_n", "convert_element_type", "copy", "real", "imag"}


def only_entries(function: Callable[..., Array], is_wanted: np.ndarray) -> Callable[..., Array]:
    """Return a function of the same arrays, whose result is right where `is_wanted` is set, and 0 elsewhere."""

    def pruned(*operands: Array) -> Array:
        """Trace the function, mark the equations that the wanted entries need, and evaluate only those."""
        closed = jax.make_jaxpr(function)(*operands)
        pruner = _Pruner()
        pruner.mark(closed, [is_wanted])
        return jnp.where(is_wanted, pruner.run(closed, operands)[0], 0)

    return pruned


class _Pruner(ArrayRewriter):
    """Traces again the equations that have been marked. A zero stands for whatever the others gave."""

    def __init__(self) -> None:
        self._marked: set[int] = set()  # Equations, by their ids.

    def mark(self, closed: AnyJaxpr, wanted: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Given a mask of the wanted entries of each result, mark what they need. Return such masks for the inputs."""
        jaxpr = open_jaxpr(closed)[0]
        masks: dict[int, np.ndarray] = {}  # By the id of each atom.

        def want(atoms: Iterable[Var | Literal], entries: Iterable[np.ndarray]) -> None:
            for atom, mask in zip(atoms, entries, strict=True):
                masks[id(atom)] = masks.get(id(atom), False) | mask

        def mask_of(variable: Var) -> np.ndarray:
            return masks.get(id(variable), np.zeros(shape_of(variable.aval).shape, bool))

        want(jaxpr.outvars, wanted)
        for equation in reversed(jaxpr.eqns):
            results = list(map(mask_of, equation.outvars))
            if any(mask.any() for mask in results):
                self._marked.add(id(equation))
                want(equation.invars, self._operand_masks(equation, results))
        return list(map(mask_of, jaxpr.invars))

    def _operand_masks(self, equation: JaxprEqn, results: list[np.ndarray]) -> list[np.ndarray]:
        """Given masks of the wanted entries of an equation's results, return masks of those needed in its operands."""
        name = equation.primitive.name
        shapes = [shape_of(atom.aval).shape for atom in equation.invars]
        if not _is_entered(equation):
            if name in _REARRANGING and not all(mask.all() for mask in results):
                return _moved_from(equation, shapes, results)
            if name in _ENTRY_BY_ENTRY:
                return [results[0] if shape == results[0].shape else np.ones(shape, bool) for shape in shapes]
            return [np.ones(shape, bool) for shape in shapes]
        if (called := stored_call(equation)) is not None:
            return self.mark(called, results)
        # A `cond` needs its index, and whatever any of its branches needs.
        branches = [self.mark(branch, results) for branch in branches_of(equation, equation.invars).functions]
        return [np.ones(shapes[0], bool), *(np.any(masks, axis=0) for masks in zip(*branches, strict=True))]

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        return (pair for pair in super().equations(closed, wanted) if id(pair[0]) in self._marked)

    def run(self, closed: AnyJaxpr, operands: Sequence[Array], wanted: Flags | None = None) -> list[Array]:
        return _with_zeros_for_none(super().run(closed, operands), [x.aval for x in open_jaxpr(closed)[0].outvars])

    def apply(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        operands = _with_zeros_for_none(operands, [atom.aval for atom in equation.invars])
        return super().apply(equation, operands, used) if _is_entered(equation) else bind(equation)(*operands)


def _is_entered(equation: JaxprEqn) -> bool:
    """Tell whether pruning looks inside a call or a `cond`. A function with its own derivative rule stays whole."""
    name = equation.primitive.name
    if name == "cond":
        return not branches_of(equation, equation.invars).is_by_platform
    return stored_call(equation) is not None and name not in CUSTOM_DERIVATIVES


def _with_zeros_for_none(values: Sequence[Array | None], types: Sequence[jax.core.AbstractValue]) -> list[Array]:
    """Put zeros of the right type in place of each value that was left out."""
    return [jnp.zeros_like(shape_of(aval)) if x is None else x for x, aval in zip(values, types, strict=True)]


def _moved_from(
    equation: JaxprEqn, shapes: Sequence[tuple[int, ...]], results: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return masks of the operands' entries that a rearrangement moves to the masked entries of its `results`.

    The entries of the operands are numbered, and the equation is applied to those numbers.
    """
    sizes = [int(np.prod(shape)) for shape in shapes]
    parts = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    numbers = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    with jax.ensure_compile_time_eval():
        moved = bind(equation)(*numbers)
    wanted = np.concatenate([np.asarray(x)[mask] for x, mask in zip(moved, results, strict=True)])
    return [np.isin(x, wanted) for x in numbers]
