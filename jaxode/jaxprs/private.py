"""Everything that is private to JAX, or that differs between its supported versions.

`tests/jaxprs/test_private.py` fails if a name that is matched here changes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Effect, Jaxpr, JaxprEqn, Literal, Var, find_top_trace
from jax.interpreters import mlir
from jax.sharding import AbstractMesh
from jax.typing import DTypeLike

AnyJaxpr = Jaxpr | ClosedJaxpr
Constant = Array | np.ndarray
Value = TypeVar("Value")  # Whatever an analysis carries in place of an array.

# The parameter in which each kind of call keeps its function.
_CALLS = {
    "jit": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
    "call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# The parameters in which a call with a custom derivative keeps its rules, as Python closures.
DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# The primitives that `jax.jvp` cannot differentiate.
WITHOUT_JVP = frozenset({"custom_vjp_call", "pure_callback", "io_callback", "ffi_call"})
# Options that cut XLA's time to compile a small program to a third. Later versions lack the second.
UNOPTIMISED_XLA: dict[str, Any] = {"xla_backend_optimization_level": 0}
UNOPTIMISED_XLA |= {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
# Functions of `jax.numpy` that are known by the name of their `jit` and by their number of operands.
_LIBRARY_FUNCTIONS = {("searchsorted", 2): "searchsorted", ("signbit", 1): "signbit"}


def open_jaxpr(jaxpr: AnyJaxpr) -> tuple[Jaxpr, Sequence[Constant]]:
    """Split a jaxpr, closed or not, into its equations and its constants."""
    return cast(Jaxpr, getattr(jaxpr, "jaxpr", None) or jaxpr), getattr(jaxpr, "consts", ())


def is_jaxpr(value: object) -> bool:
    """Tell whether a primitive's parameter is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


def evaluate_jaxpr(closed: AnyJaxpr, *operands: Any, constants: Sequence[Constant] | None = None) -> list[Any]:
    """Apply a jaxpr to arrays, with its own constants unless others are given."""
    jaxpr, own = open_jaxpr(closed)
    return jax.core.eval_jaxpr(jaxpr, own if constants is None else constants, *operands)


def bind(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """Return a function that applies the equation's primitive and lists its results."""
    primitive = equation.primitive

    def apply(*operands: Any) -> list[Any]:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    return apply


def stored_call(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return the function that a call holds, or None for any other equation."""
    parameter = _CALLS.get(equation.primitive.name)
    return None if parameter is None else equation.params[parameter]


def jitted_name(equation: JaxprEqn) -> str | None:
    """Return the name of the function that a `jit` calls, or None for any other equation."""
    return equation.params["name"] if equation.primitive.name == "jit" else None


def called_jaxpr(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return the jaxpr that a call, or other shorthand, stands for; or None for any other equation."""
    primitive: Any = equation.primitive
    if primitive.name == "call_hi_primitive":  # JAX 0.12 keeps searchsorted and einsum unexpanded.
        expand = primitive.to_lojax
    elif primitive.name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape:
        expand = _batched_while
    else:
        return stored_call(equation)
    return jax.make_jaxpr(partial(expand, **equation.params))(*(shape_of(atom.aval) for atom in equation.invars))


def library_function(equation: JaxprEqn) -> str | None:
    """Return "searchsorted", "signbit" or "interp" for a call of that function of `jax.numpy`, and else None."""
    if (name := jitted_name(equation)) is None:
        return None
    return "interp" if name == "_interp" else _LIBRARY_FUNCTIONS.get((name, len(equation.invars)))


class Branches(NamedTuple, Generic[Value]):
    """The parts of a `cond`.

    Attributes:
        index: Which branch is taken.
        functions: The branches.
        operands: What each branch takes.
        is_by_platform: Whether it chooses by the platform. Its index is then not known until it is compiled.
    """

    index: Value  # type: ignore[assignment]
    functions: Sequence[AnyJaxpr]
    operands: list[Value]
    is_by_platform: bool


class WhileLoop(NamedTuple, Generic[Value]):
    """The parts of a `while`.

    Attributes:
        test: From `test_constants` and the state, tells whether the loop goes on.
        body: From `body_constants` and the state, gives the next state.
        test_constants: The test's operands that never change.
        body_constants: The body's operands that never change.
        state: The state before the first pass.
    """

    test: AnyJaxpr
    body: AnyJaxpr
    test_constants: list[Value]
    body_constants: list[Value]
    state: list[Value]


class Scan(NamedTuple, Generic[Value]):
    """The parts of a `scan`.

    Attributes:
        body: From the constants, the state and a row of each sequence, gives the next state and a row of each output.
        constants: The body's operands that never change.
        state: The state before the first pass.
        sequences: Arrays with a row for each pass.
        length: The number of passes.
        is_reversed: Whether the passes run from the last row to the first.
    """

    body: AnyJaxpr
    constants: list[Value]
    state: list[Value]
    sequences: list[Value]
    length: int
    is_reversed: bool


def branches_of(equation: JaxprEqn, operands: Sequence[Value]) -> Branches[Value]:
    """Name the parts of a `cond`."""
    return Branches(
        index=operands[0],
        functions=equation.params["branches"],
        operands=list(operands[1:]),
        is_by_platform=equation.params.get("branches_platforms") is not None,
    )


def while_loop_of(equation: JaxprEqn, operands: Sequence[Value]) -> WhileLoop[Value]:
    """Name the parts of a `while`."""
    return _while_loop(list(operands), **equation.params)


def _while_loop(
    operands: list[Value], cond_jaxpr: AnyJaxpr, body_jaxpr: AnyJaxpr, cond_nconsts: int, body_nconsts: int
) -> WhileLoop[Value]:
    """Split the operands of a `while`. The other arguments are its parameters, under JAX's names for them."""
    constants = cond_nconsts + body_nconsts
    return WhileLoop(
        test=cond_jaxpr,
        body=body_jaxpr,
        test_constants=operands[:cond_nconsts],
        body_constants=operands[cond_nconsts:constants],
        state=operands[constants:],
    )


def scan_of(equation: JaxprEqn, operands: Sequence[Value]) -> Scan[Value]:
    """Name the parts of a `scan`."""
    params = equation.params
    if "num_consts" in params:
        constants = params["num_consts"]
        carried = params["num_carry"]
    else:  # Later versions of JAX keep the counts in a tree.
        constants, carried, _ = map(len, params["ft_in"].unpack())
    return Scan(
        body=params["jaxpr"],
        constants=list(operands[:constants]),
        state=list(operands[constants : constants + carried]),
        sequences=list(operands[constants + carried :]),
        length=params["length"],
        is_reversed=params["reverse"],
    )


def linear_solve_of(equation: JaxprEqn) -> tuple[AnyJaxpr, list[int]]:
    """Return the one function of a `custom_linear_solve` that runs, and the positions of its operands."""
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    positions = [*range(first, first + lengths.solve), *range(sum(lengths), len(equation.invars))]
    return equation.params["jaxprs"].solve, positions


def _batched_while(*operands: Array, **params: Any) -> list[Array]:
    """Run a vmapped loop, which has a test for each element, as a loop with one test."""
    loop = _while_loop(list(operands), **params)

    def is_running(state: list[Array]) -> Array:
        return evaluate_jaxpr(loop.test, *loop.test_constants, *state)[0]

    def advance(state: list[Array]) -> list[Array]:
        """Take a pass, and keep its result only in the elements that are still running."""
        following = evaluate_jaxpr(loop.body, *loop.body_constants, *state)
        moves = is_running(state).T  # The batch axes come first. Transposed, they broadcast against any state.
        return [jnp.where(moves, new.T, old.T).T for new, old in zip(following, state, strict=True)]

    return jax.lax.while_loop(lambda state: jnp.any(is_running(state)), advance, loop.state)


def with_own_constants(value: Any) -> Any:
    """Return a jaxpr, or a parameter in one, with a copy of each NumPy array that it holds.

    JAX only refers to the arrays that a function closes over, and their owner may go on to edit them.
    """
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) in (tuple, list):
        items = [with_own_constants(item) for item in value]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else type(value)(items)
    if not is_jaxpr(value):
        return value
    jaxpr, constants = open_jaxpr(value)
    equations = list(map(_with_own_operands, jaxpr.eqns))
    if not constants and all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return value  # JAX remembers what it has derived from this very object.
    jaxpr = jaxpr.replace(eqns=equations)
    return value.replace(jaxpr=jaxpr, consts=with_own_constants(constants)) if hasattr(value, "consts") else jaxpr


def _with_own_operands(equation: JaxprEqn) -> JaxprEqn:
    """Copy the NumPy arrays among an equation's literals and parameters. If there are none, return it as it is."""

    def is_borrowed(atom: Var | Literal) -> bool:
        return isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)

    params = {name: with_own_constants(item) for name, item in equation.params.items()}
    has_same_params = all(params[name] is item for name, item in equation.params.items())
    if has_same_params and not any(map(is_borrowed, equation.invars)):
        return equation
    atoms = [Literal(with_own_constants(x.val), x.aval) if is_borrowed(x) else x for x in equation.invars]  # type: ignore[union-attr]
    return equation.replace(invars=atoms, params=params)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """Reduce an abstract value to its shape and dtype."""
    return _shape(aval.shape, aval.dtype, getattr(aval, "weak_type", False))


@lru_cache(maxsize=1024)
def _shape(shape: tuple[int, ...], dtype: np.dtype, is_weak: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak)


@contextmanager
def untyped_axes() -> Iterator[None]:
    """Trace as if on one device, whatever mesh is current and whatever `shard_map` tracks about its axes.

    A member's solve never communicates, so it has no use for either. JAX has no public switch for that tracking.
    """
    with jax.config._value_holders["check_vma"](False), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # type: ignore[operator]
        yield


def full_precision() -> AbstractContextManager[None]:
    """Trace products at full precision, unless the user has set another. On a GPU or a TPU, JAX's default rounds them.

    That would leave three digits in float32, and error control would take the rounding for the solution's own.
    """
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")


def varying_axes(aval: ShapedArray) -> frozenset[str]:
    """Return the axes of an enclosing `shard_map` along which a value differs."""
    return aval.manual_axis_type.varying


def typed_like(model: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike, *leading: object) -> ShapedArray:
    """Return an abstract array on the mesh of `model`, with its first axes sharded as given."""
    axes = [*leading, *[None] * len(shape)]
    spec = jax.P(*axes[: len(shape)])
    return model.update(shape=shape, dtype=dtype, weak_type=False, sharding=model.sharding.update(spec=spec))


def is_transforming() -> bool:
    """Tell whether `jit`, `vmap`, `grad` or the like is tracing the caller."""
    return type(find_top_trace(())).__name__ != "EvalTrace"


def device_count(context: mlir.LoweringRuleContext) -> int:
    """Return how many devices a program is being lowered for. Inside `shard_map` it is 1."""
    return getattr(context.module_context.axis_context, "num_devices", 1)


def is_threaded(effect: Effect) -> bool:
    """Tell whether JAX passes a token or an error through the loops that have an effect, and so must see them."""
    return type(effect).__name__ in ("ErrorEffect", "OrderedDebugEffect", "OrderedIOEffect")


def allows_own_derivative(effect: Effect) -> bool:
    """Tell whether JAX allows an effect inside a `custom_jvp`. Code with any other cannot be differentiated anyway."""
    return "IOEffect" not in type(effect).__name__
