"""Cut a function down to some entries of its result.

Liveness keeps all that goes into an array. A right-hand side is mostly an array that was joined from separate
formulas, so here the wanted entries are followed back to the join, and the other formulas are left out.
"""

from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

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
    """Return a function of the same arrays whose result is right where a flag is set, and 0 elsewhere."""

    def pruned(*operands: Array) -> Array:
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
        """Given a flag for each entry of each result, mark what they need. Return such flags for the inputs."""
        jaxpr = open_jaxpr(closed)[0]
        flags: dict[int, np.ndarray] = {}

        def add(atoms: Iterable[object], masks: Iterable[np.ndarray]) -> None:
            for atom, mask in zip(atoms, masks, strict=True):
                flags[id(atom)] = flags.get(id(atom), False) | mask

        add(jaxpr.outvars, wanted)
        for equation in reversed(jaxpr.eqns):
            results = [flags.get(id(x), np.zeros(shape_of(x.aval).shape, bool)) for x in equation.outvars]
            if any(mask.any() for mask in results):
                self._marked.add(id(equation))
                add(equation.invars, self._operand_flags(equation, results))
        return [flags.get(id(x), np.zeros(shape_of(x.aval).shape, bool)) for x in jaxpr.invars]

    def _operand_flags(self, equation: JaxprEqn, results: list[np.ndarray]) -> list[np.ndarray]:
        name = equation.primitive.name
        shapes = [shape_of(atom.aval).shape for atom in equation.invars]
        if not _is_entered(equation):
            if name in _REARRANGING and not all(mask.all() for mask in results):
                return _sources(equation, shapes, results)
            is_passed = name in _ENTRY_BY_ENTRY
            return [results[0] if is_passed and x == results[0].shape else np.ones(x, bool) for x in shapes]
        if (called := stored_call(equation)) is not None:
            return self.mark(called, results)
        branches = [self.mark(branch, results) for branch in branches_of(equation, equation.invars).functions]
        return [np.ones(shapes[0], bool), *(np.any(masks, axis=0) for masks in zip(*branches, strict=True))]

    def equations(self, closed: AnyJaxpr, wanted: Flags | None) -> Iterable[tuple[JaxprEqn, Flags]]:
        return (pair for pair in super().equations(closed, wanted) if id(pair[0]) in self._marked)

    def run(self, closed: AnyJaxpr, operands: Sequence[Array], wanted: Flags | None = None) -> list[Array]:
        return _filled(super().run(closed, operands), [x.aval for x in open_jaxpr(closed)[0].outvars])

    def apply(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        operands = _filled(operands, [atom.aval for atom in equation.invars])
        return super().apply(equation, operands, used) if _is_entered(equation) else bind(equation)(*operands)


def _is_entered(equation: JaxprEqn) -> bool:
    """A function with its own derivative rule stays whole."""
    name = equation.primitive.name
    if name == "cond":
        return not branches_of(equation, equation.invars).is_by_platform
    return stored_call(equation) is not None and name not in CUSTOM_DERIVATIVES


def _filled(values: Sequence[Array | None], types: Sequence[jax.core.AbstractValue]) -> list[Array]:
    return [jnp.zeros_like(shape_of(aval)) if x is None else x for x, aval in zip(values, types, strict=True)]


def _sources(equation: JaxprEqn, shapes: Sequence[tuple[int, ...]], results: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Flag the entries that an equation moves to some flagged places, by applying it to their numbers."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    parts = np.split(np.arange(sum(sizes), dtype=np.int32), np.cumsum(sizes)[:-1])
    numbers = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    with jax.ensure_compile_time_eval():
        moved = bind(equation)(*numbers)
    wanted = np.concatenate([np.asarray(x)[mask] for x, mask in zip(moved, results, strict=True)])
    return [np.isin(x, wanted) for x in numbers]
