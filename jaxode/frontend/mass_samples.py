"""Evaluate a mass matrix that varies, at points that show its rank and its zeros.

The points lie near the real start, as far as that is known. What is traced gets random values, of several sizes.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxode.core.layout import is_traced
from jaxode.core.types import AnyArray
from jaxode.frontend.tracing import Traced
from jaxode.jaxprs.interpreter import ArrayRewriter
from jaxode.jaxprs.liveness import Flags
from jaxode.jaxprs.private import Constant, bind
from jaxode.jaxprs.table import Nature, nature_of

_SAMPLES = 3  # At each size. A rank or a zero that holds at three random points is very unlikely to be chance.
_NEARBY = 0.05  # Of the span, and of each component.
_SIZES = (1.0, 1e3, 1e-3)  # At one size alone, a term such as exp(-E / T) or max(T - 273, 0) could pass for zero.


def sample(
    mass: Traced, closure: Sequence[Constant], args: Sequence[Array], span: tuple[AnyArray, AnyArray], y0: Array
) -> list[np.ndarray]:
    """Return values of M at a few points near the start, leaving out any that are not finite."""
    random = np.random.default_rng(0)
    dtype = y0.dtype

    def stand_in(size: float, x: Constant | Array) -> Constant | Array:
        """Return a value as it is if it is known; else a random one of about some size."""
        if not is_traced(x):
            return x
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return random.integers(0 if x.dtype == bool else 1, 2, x.shape).astype(x.dtype)
        return size * random.uniform(0.5, 1.5, x.shape).astype(x.dtype)

    samples = []
    for size in _SIZES if is_traced((closure, args, span[0], y0)) else _SIZES[:1]:
        known = partial(stand_in, size)
        for _ in range(_SAMPLES):
            t0 = float(known(span[0]))
            start = np.asarray(known(y0))
            length = size if is_traced(span) or not np.isfinite(span[1]) else float(span[1]) - t0
            t = np.asarray(t0 + _NEARBY * random.uniform(0.5, 1.5) * length, dtype)
            shifts = random.uniform(0.5, 1.5, len(start)) * np.where(start == 0, 1, _NEARBY * start)
            operands = [*map(known, closure), t, (start + shifts).astype(dtype), *map(known, args)]
            with jax.ensure_compile_time_eval(), jax.debug_nans(False):
                samples.append(np.asarray(_evaluate(mass, operands)))
    if not (finite := [matrix for matrix in samples if np.isfinite(matrix).all()]):
        raise ValueError("mass returns NaN or infinity near y0, so its rank cannot be found.")
    return finite


class _TotalExtension(ArrayRewriter):
    """Gives a function some value outside its domain too, where a made-up point may lie.

    That value depends on the operands alone, so entries of M that are equal, or proportional, stay so.
    """

    def primitive(self, equation: JaxprEqn, operands: list[Array], used: Flags) -> Sequence[Array]:
        results = bind(equation)(*operands)
        is_elementwise = len(results) == 1 and all(jnp.shape(x) in ((), jnp.shape(results[0])) for x in operands)
        if nature_of(equation.primitive.name) is not Nature.SMOOTH or not is_elementwise:
            return results
        made_up = 1.5 + jnp.sin(sum(jnp.asarray(x, results[0].dtype) for x in operands))
        return [jnp.where(jnp.isfinite(results[0]), results[0], made_up.astype(results[0].dtype))]


@partial(jax.jit, static_argnums=0)
def _evaluate(mass: Traced, operands: list[Array]) -> Array:
    return _TotalExtension().run(mass.jaxpr, operands)[0]
