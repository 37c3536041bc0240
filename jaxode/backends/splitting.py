"""Split an array into hundreds of others. XLA compiles a loop for each, in 40 ms; on a CPU, one call does it all."""

from collections.abc import Sequence
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxode.backends import native
from jaxode.compiler.graph.builder import Unsupported
from jaxode.jaxprs.private import device_count, typed_like

_FEW = 12  # Up to this many parts are left to XLA, which can also drop those that nothing reads.
_TOO_MANY_ELEMENTS = 2**31  # `splitting.ll` is given its counts as int32.

_split_p = Primitive("jaxode_split")
_split_p.multiple_results = True


def split(x: Array) -> Sequence[Array]:
    """Unstack the last axis."""
    if x.shape[-1] <= _FEW or not jax.typeof(x).sharding.mesh.empty:
        return _by_xla(x)
    return _split_p.bind(x)


def is_on_one_cpu(x: Array | np.ndarray) -> bool:
    """Tell whether `split_on_host` can take an array that is not traced."""
    return isinstance(x, Array) and [device.platform for device in x.devices()] == ["cpu"]


def split_on_host(x: Array) -> Sequence[Array]:
    """Unstack the last axis with NumPy, which compiles nothing."""
    return jax.device_put(list(np.moveaxis(np.asarray(x), -1, 0)), x.device if x.committed else None)


def _by_xla(x: Array) -> Sequence[Array]:
    return jnp.unstack(x, axis=-1)


def _natively(x: Array) -> Sequence[Array]:
    """Unstack the last axis in one call to the handler in `splitting.ll`."""
    text = files(__package__).joinpath("splitting.ll").read_text()
    name = native.register(native.compile_text(text, tables={}))
    shapes = [jax.ShapeDtypeStruct(x.shape[:-1], x.dtype)] * x.shape[-1]
    elements_per_part = x.size // x.shape[-1]
    layout = np.array([elements_per_part, x.dtype.itemsize], np.int32)
    return jax.ffi.ffi_call(name, shapes)(layout, jnp.moveaxis(x, -1, 0))


def _lower_for_cpu(context: mlir.LoweringRuleContext, x: mlir.ir.Value) -> Sequence[mlir.ir.Value]:
    """Use the native handler for an array of known size on one device, and leave any other to XLA."""
    devices = device_count(context)
    size = context.avals_in[0].size  # type: ignore[attr-defined]
    try:
        native.check_host()
    except Unsupported:
        return mlir.lower_fun(_by_xla)(context, x)
    is_plain = devices == 1 and isinstance(size, int) and 0 < size < _TOO_MANY_ELEMENTS
    return mlir.lower_fun(_natively if is_plain else _by_xla)(context, x)


def _transpose(cotangents: Sequence[Array | ad.Zero], x: ad.UndefinedPrimal) -> list[Array]:
    """The transpose of unstacking: stack the cotangents, with zeros for the parts that have none."""
    given = {k: cotangent for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)}
    if len(given) == len(cotangents):
        return [jnp.stack(list(given.values()), -1)]
    zeros = jnp.zeros(x.aval.shape, x.aval.dtype)
    if not given:
        return [zeros]
    positions = np.array(list(given))
    return [zeros.at[..., positions].set(jnp.stack(list(given.values()), -1))]


def _batch(operands: Sequence[Array], axes: Sequence[int]) -> tuple[Sequence[Array], list[int]]:
    parts = split(jnp.moveaxis(operands[0], axes[0], 0))
    return parts, [0] * len(parts)


def _result_types(x: ShapedArray) -> list[ShapedArray]:
    return [typed_like(x, x.shape[:-1], x.dtype)] * x.shape[-1]


_split_p.def_impl(jax.jit(_split_p.bind))
_split_p.def_abstract_eval(_result_types)
ad.deflinear2(_split_p, _transpose)
batching.primitive_batchers[_split_p] = _batch
mlir.register_lowering(_split_p, mlir.lower_fun(_by_xla))
mlir.register_lowering(_split_p, _lower_for_cpu, platform="cpu")
