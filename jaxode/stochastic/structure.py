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
    ONE_SOURCE = "of one source"
    DIAGONAL = "diagonal"  # Each source drives a component of its own, and reads only that.
    GENERAL = "general"


class NoiseStructure(NamedTuple):
    """What is known of G in dy = f dt + G dW.

    Attributes:
        sources: The length of dW.
        has_kink: Whether G or its slope may jump as the state moves.
        has_root: Whether it takes a root or a fractional power of something that the state may bring to zero.
    """

    sources: int
    coupling: Coupling
    has_kink: bool
    has_root: bool


def structure_of(model: TracedModel) -> NoiseStructure:
    """Analyse a model's noise."""
    return _analyse(dict(model.functions)["noise"], model.closure_length("noise"))


@lru_cache(maxsize=256)
def _analyse(g: Traced, time: int) -> NoiseStructure:
    """The inputs of g are its closure, the time at a given position, the state, the arrays in args, and dw."""
    shapes = list(map(shape_of, g.jaxpr.in_avals))
    sources = shapes[-1].size
    flat = Flat(g.jaxpr, [Kind.STATE if k == time + 1 else Kind.FIXED for k in range(len(shapes))])
    if flat.results[0].kind != Kind.STATE:
        return NoiseStructure(sources, Coupling.ADDITIVE, has_kink=False, has_root=False)
    moving = [operation for operation in flat.operations if operation.moves]
    coupling = Coupling.ONE_SOURCE if sources == 1 else Coupling.DIAGONAL if _is_diagonal(g, time) else Coupling.GENERAL
    return NoiseStructure(
        sources,
        coupling,
        has_kink=any(operation.nature in (Nature.KINK, Nature.JUMP, Nature.STEP) for operation in moving),
        has_root=any(map(_is_root_that_may_vanish, moving)),
    )


def _is_diagonal(g: Traced, time: int) -> bool:
    shapes = list(map(shape_of, g.jaxpr.in_avals))
    size = shapes[time + 1].size
    if shapes[-1].size > size or not g.has_jvp:
        return False

    def dependence_on(position: int) -> tuple[np.ndarray, np.ndarray]:
        def function(x: Array, operands: list[Array]) -> Array:
            own = x[: shapes[position].size]
            return evaluate_jaxpr(g.jaxpr, *operands[:position], own, *operands[position + 1 :])[0]

        return find_dependence_exactly(function, shapes[time + 1], shapes).nonzero()

    (driven, sources) = dependence_on(len(shapes) - 1)
    (rows, read) = dependence_on(time + 1)
    return len(set(driven)) == len(set(sources)) == len(driven) and bool(np.all(rows == read))


def _is_root_that_may_vanish(operation: Operation) -> bool:
    if operation.name not in _ROOTS or not operation.inputs[0].degree:
        return False
    exponent = operation.inputs[-1].known if operation.name == "pow" else None
    is_whole = exponent is not None and bool(np.all(np.asarray(exponent) % 1 == 0))
    return not is_whole and not _is_positive(operation.inputs[0])


def _is_positive(value: Value, or_zero: bool = False) -> bool:
    """Tell whether a value is certainly positive, as 1 + y^2 is."""
    if value.known is not None:
        return bool(np.all(np.asarray(value.known) >= 0 if or_zero else np.asarray(value.known) > 0))
    if (source := value.source) is None:
        return False
    is_square = source.name == "mul" and is_same(*source.inputs) or source.name == "square"
    if is_square or source.name == "integer_pow" and source.params["y"] % 2 == 0:
        return or_zero
    if source.name == "add":
        has_positive = or_zero or any(map(_is_positive, source.inputs))
        return has_positive and all(_is_positive(term, or_zero=True) for term in source.inputs)
    if source.name in {*MOVING, "mul", "div", "reduce_sum", "convert_element_type"}:
        return all(_is_positive(part, or_zero) for part in source.inputs)
    return source.name in ("exp", "cosh")


def choose_method(model: TracedModel, choice: str | Method) -> StochasticMethod:
    """Return the method that was named; or for "auto", that of the highest order which is valid for the noise."""
    check_choice("With noise, method", choice, ["auto", *METHODS])
    noise = structure_of(model)
    if choice == "auto":
        if noise.coupling is Coupling.ADDITIVE or model.calculus == STRATONOVICH:
            return METHODS["shark"]
        is_smooth = not noise.has_kink and not noise.has_root
        return METHODS["sriw1" if is_smooth and noise.coupling is not Coupling.GENERAL else "euler"]
    method = METHODS[str(choice)]
    # Without a kink or a bound, a root's path fails where it reaches zero, and so cannot be silently wrong.
    is_rough = noise.has_kink or noise.has_root and model.nonnegative is not None
    if is_rough and model.calculus == ITO and method.needs_smooth_noise:
        raise ValueError(
            f"method={choice!r} needs a smooth g, and would give a wrong mean where this one has a kink or a root. "
            'Use "euler", which is the default for it, or "linearly_implicit".'
        )
    return method


def describe(model: TracedModel, method: Method) -> str:
    """Say what was found, for `explain`."""
    noise = structure_of(model)
    name = next(name for name, own in METHODS.items() if own == method)
    roughness = ", with a root" * noise.has_root + ", with a kink" * noise.has_kink
    sense = "Itô's" if model.calculus == ITO else "Stratonovich's"
    return f"noise: {noise.coupling.value}{roughness}, in {sense} sense; the method is {name}"
