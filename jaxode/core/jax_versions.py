"""Reading jaxprs, and everything else that differs between the supported versions of JAX."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Effect, Jaxpr, JaxprEqn
from jax.sharding import AbstractMesh

AnyJaxpr = Jaxpr | ClosedJaxpr

_CALLS = {
    "jit": "jaxpr",
    "remat": "jaxpr",
    "remat2": "jaxpr",
    "call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def open_jaxpr(jaxpr: AnyJaxpr) -> tuple[Any, Sequence[Any]]:
    """Split a jaxpr, closed or not, into its equations and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def is_jaxpr(value: object) -> bool:
    """Tell whether a primitive's parameter is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


class Needs(NamedTuple):
    """What some of a jaxpr's results depend on.

    Attributes:
        equations: The equations, each with a flag for each of its results that says whether it is used.
        inputs: A flag for each input.
    """

    equations: list[tuple[JaxprEqn, tuple[bool, ...]]]
    inputs: tuple[bool, ...]


_needs: WeakKeyDictionary[Jaxpr, dict[tuple[bool, ...] | None, Needs]] = WeakKeyDictionary()


def needs(closed: AnyJaxpr, wanted: tuple[bool, ...] | None = None) -> Needs:
    """Find what the wanted results depend on, looking into calls. By default all are wanted."""
    jaxpr = open_jaxpr(closed)[0]
    known = _needs.setdefault(jaxpr, {})
    if wanted not in known:
        used = {id(atom) for index, atom in enumerate(jaxpr.outvars) if wanted is None or wanted[index]}
        equations = []
        for equation in reversed(jaxpr.eqns):
            flags = tuple(id(variable) in used for variable in equation.outvars)
            if any(flags):
                used.update(map(id, _operands_used(equation, flags)))
                equations.append((equation, flags))
        known[wanted] = Needs(equations[::-1], tuple(id(variable) in used for variable in jaxpr.invars))
    return known[wanted]


def _operands_used(equation: JaxprEqn, wanted: tuple[bool, ...]) -> Sequence[object]:
    if equation.primitive.name not in _CALLS:
        return equation.invars
    flags = needs(equation.params[_CALLS[equation.primitive.name]], wanted).inputs
    return [atom for atom, flag in zip(equation.invars, flags, strict=True) if flag]


def needed_equations(jaxpr: Any) -> list[JaxprEqn]:
    """List the equations that a jaxpr's results depend on, or that feed a call which they depend on."""
    used = {id(atom) for atom in jaxpr.outvars}
    equations = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in used for variable in equation.outvars):
            used.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def all_equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Yield a jaxpr's equations, and those of its calls, branches and loops."""
    for equation in open_jaxpr(jaxpr)[0].eqns:
        yield equation
        for inner in filter(is_jaxpr, jax.tree.leaves(dict(equation.params))):
            yield from all_equations(inner)


def replaced(operands: Sequence[Any], positions: Iterable[int], values: Iterable[Any]) -> list[Any]:
    """Return the operands, with those at some positions replaced."""
    return list((dict(enumerate(operands)) | dict(zip(positions, values, strict=True))).values())


def bind(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """Return a function that applies the equation's primitive and lists its results."""
    primitive = equation.primitive

    def apply(*operands: Any) -> list[Any]:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    return apply


def called_jaxpr(equation: JaxprEqn) -> AnyJaxpr | None:
    """Return the jaxpr that a call, or other shorthand, stands for; or None for any other equation."""
    primitive: Any = equation.primitive
    if primitive.name == "call_hi_primitive":  # JAX 0.12 keeps searchsorted and einsum unexpanded.
        expand = primitive.to_lojax
    elif primitive.name == "while" and equation.params["cond_jaxpr"].out_avals[0].shape:
        expand = _loop_in_step
    else:
        return equation.params[_CALLS[primitive.name]] if primitive.name in _CALLS else None
    return jax.make_jaxpr(partial(expand, **equation.params))(*(shape_of(atom.aval) for atom in equation.invars))


def search_in(equation: JaxprEqn) -> bool:
    """Tell whether an equation is a call of `jnp.searchsorted`, on a sorted array and some values."""
    return equation.primitive.name == "jit" and equation.params["name"] == "searchsorted" and len(equation.invars) == 2


def _loop_in_step(*operands: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int) -> list[Any]:
    """Run a vmapped loop, which has a test for each element, as a loop with one test."""
    constants = cond_nconsts + body_nconsts

    def going(state: list[Any]) -> Any:
        return jax.core.eval_jaxpr(*open_jaxpr(cond_jaxpr), *operands[:cond_nconsts], *state)[0]

    def advance(state: list[Any]) -> list[Any]:
        following = jax.core.eval_jaxpr(*open_jaxpr(body_jaxpr), *operands[cond_nconsts:constants], *state)
        moves = going(state).T
        return [jnp.where(moves, new.T, old.T).T for new, old in zip(following, state, strict=True)]

    return jax.lax.while_loop(lambda state: jnp.any(going(state)), advance, list(operands[constants:]))


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Return how many operands of a scan are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """Reduce an abstract value to its shape and dtype."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=getattr(aval, "weak_type", False))


@contextmanager
def untyped_axes() -> Iterator[None]:
    """Trace as if on one device, whatever mesh is current and whatever `shard_map` tracks about its axes.

    A member's solve never communicates, so it has no use for either. JAX has no public switch for the second.
    """
    with jax.config._value_holders["check_vma"](False), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # type: ignore[operator]
        yield


def varying_axes(aval: Any) -> frozenset[Any]:
    """Return the axes of an enclosing `shard_map` along which a value differs."""
    return aval.manual_axis_type.varying


def typed_like(model: Any, shape: tuple[int, ...], dtype: Any, leading: Any = None) -> Any:
    """Return an abstract array on the mesh of `model`, with its first axis sharded as given."""
    spec = jax.P(*[leading, *[None] * len(shape)][: len(shape)])
    return model.update(shape=shape, dtype=dtype, weak_type=False, sharding=model.sharding.update(spec=spec))


def is_threaded(effect: Effect) -> bool:
    """Tell whether JAX passes a token or an error through the loops that have an effect, and so must see them."""
    return type(effect).__name__ in ("ErrorEffect", "OrderedDebugEffect", "OrderedIOEffect")


def allows_own_derivative(effect: Effect) -> bool:
    """Tell whether a `custom_jvp` may have an effect. What has any other cannot be differentiated anyway."""
    return "IOEffect" not in type(effect).__name__
