"""Read from its trace what kind of noise an equation has, and choose the method that suits it."""

from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxode.algebra.sparsity import find_dependence_exactly
from jaxode.core.choices import check_choice
from jaxode.frontend.model import TracedModel
from jaxode.frontend.tracing import Traced
from jaxode.jaxprs.private import evaluate_jaxpr, shape_of
from jaxode.jaxprs.table import MOVING, Nature
from jaxode.methods.base import Method
from jaxode.stochastic.methods import ITO, METHODS, STRATONOVICH, StochasticMethod
from jaxode.switches.flat import Flat, Kind, Operation, Value, is_same

_ROOTS = ("sqrt", "rsqrt", "cbrt", "pow")


class Coupling(Enum):
    """How the noise depends on the state."""

    ADDITIVE = "additive"  # G ignores the state.
    ONE_SOURCE = "of one source"  # G has one column.
    DIAGONAL = "diagonal"  # Each source drives a component of its own, and reads only that.
    GENERAL = "general"  # None of the above.


class NoiseStructure(NamedTuple):
    """What is known of G in dy = f dt + G dW.

    Attributes:
        sources: The length of dW.
        coupling: How G depends on the state.
        has_kink: Whether G or its slope may jump as the state moves.
        has_root: Whether G takes a root or a fractional power of something that the state may bring to zero.
    """

    sources: int
    coupling: Coupling
    has_kink: bool
    has_root: bool


def structure_of(model: TracedModel) -> NoiseStructure:
    """Analyse a model's noise."""
    return _analyse(dict(model.functions)["noise"], model.closure_length("noise"))


@lru_cache(maxsize=256)
def _analyse(g: Traced, time_position: int) -> NoiseStructure:
    """Analyse the trace of g. Its inputs are its closure, the time, the state, the arrays in args, and dw."""
    shapes = list(map(shape_of, g.jaxpr.in_avals))
    sources = shapes[-1].size
    state_position = time_position + 1
    flat = Flat(g.jaxpr, [Kind.STATE if k == state_position else Kind.FIXED for k in range(len(shapes))])
    if flat.results[0].kind != Kind.STATE:
        return NoiseStructure(sources=sources, coupling=Coupling.ADDITIVE, has_kink=False, has_root=False)
    if sources == 1:
        coupling = Coupling.ONE_SOURCE
    elif _is_diagonal(g, state_position):
        coupling = Coupling.DIAGONAL
    else:
        coupling = Coupling.GENERAL
    on_state = [operation for operation in flat.operations if operation.moves]
    return NoiseStructure(
        sources=sources,
        coupling=coupling,
        has_kink=any(operation.nature in (Nature.KINK, Nature.JUMP, Nature.STEP) for operation in on_state),
        has_root=any(map(_is_root_that_may_vanish, on_state)),
    )


def _is_diagonal(g: Traced, state_position: int) -> bool:
    """Tell whether each source drives a component of its own, and each component of g reads only its own state."""
    shapes = list(map(shape_of, g.jaxpr.in_avals))
    state = shapes[state_position]
    dw_position = len(shapes) - 1
    if shapes[dw_position].size > state.size or not g.has_jvp:
        return False

    def dependence_on(position: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of the entries in g's Jacobian with respect to one of its inputs."""

        def function(x: Array, operands: list[Array]) -> Array:
            value = x[: shapes[position].size]  # The analysis takes a square function, and dw may be shorter than y.
            return evaluate_jaxpr(g.jaxpr, *operands[:position], value, *operands[position + 1 :])[0]

        return find_dependence_exactly(function, state, shapes).nonzero()

    driven, sources = dependence_on(dw_position)
    readers, read = dependence_on(state_position)
    is_one_to_one = len(set(driven)) == len(set(sources)) == len(driven)
    return is_one_to_one and bool(np.all(readers == read))


def _is_root_that_may_vanish(operation: Operation) -> bool:
    """Tell whether an operation is a root or a fractional power, of a base that varies and may reach zero."""
    if operation.name not in _ROOTS:
        return False
    base = operation.inputs[0]
    if not base.degree:
        return False
    exponent = operation.inputs[-1].known if operation.name == "pow" else None
    is_whole_power = exponent is not None and bool(np.all(np.asarray(exponent) % 1 == 0))
    return not is_whole_power and not _is_positive(base)


def _is_positive(value: Value, or_zero: bool = False) -> bool:
    """Tell whether a value is certainly positive, as 1 + y^2 is; or with `or_zero`, certainly not negative."""
    if value.known is not None:
        known = np.asarray(value.known)
        return bool(np.all(known >= 0 if or_zero else known > 0))
    if (source := value.source) is None:
        return False
    is_square = source.name == "square" or (source.name == "mul" and is_same(*source.inputs))
    is_even_power = source.name == "integer_pow" and source.params["y"] % 2 == 0
    if is_square or is_even_power:
        return or_zero
    if source.name == "add":
        has_positive_term = or_zero or any(map(_is_positive, source.inputs))
        return has_positive_term and all(_is_positive(term, or_zero=True) for term in source.inputs)
    if source.name in {*MOVING, "mul", "div", "reduce_sum", "convert_element_type"}:
        return all(_is_positive(part, or_zero) for part in source.inputs)
    return source.name in ("exp", "cosh")


def choose_method(model: TracedModel, choice: str | Method) -> StochasticMethod:
    """Return the method that was named; or for "auto", the method of highest order that is valid for the noise."""
    check_choice("With noise, method", choice, ["auto", *METHODS])
    noise = structure_of(model)
    if choice == "auto":
        if noise.coupling is Coupling.ADDITIVE or model.calculus == STRATONOVICH:
            return METHODS["shark"]
        is_smooth = not noise.has_kink and not noise.has_root
        return METHODS["sriw1" if is_smooth and noise.coupling is not Coupling.GENERAL else "euler"]
    method = METHODS[str(choice)]
    # Without a kink or `nonnegative`, a path fails where its root reaches zero, and so cannot be silently wrong.
    is_rough = noise.has_kink or (noise.has_root and model.nonnegative is not None)
    if is_rough and model.calculus == ITO and method.needs_smooth_noise:
        raise ValueError(
            f"method={choice!r} needs a smooth g, and would give a wrong mean where this one has a kink or a root. "
            'Use "euler", which is the default for it, or "linearly_implicit".'
        )
    return method


def describe(model: TracedModel, method: Method) -> str:
    """Return the line of `explain` that names the kind of noise and its method."""
    noise = structure_of(model)
    name = next(name for name, candidate in METHODS.items() if candidate == method)
    root = ", with a root" if noise.has_root else ""
    kink = ", with a kink" if noise.has_kink else ""
    sense = "Itô's" if model.calculus == ITO else "Stratonovich's"
    return f"noise: {noise.coupling.value}{root}{kink}, in {sense} sense; the method is {name}"
