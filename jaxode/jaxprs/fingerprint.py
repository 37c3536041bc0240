"""Reduce a trace to a key that is equal for equal computations. Stores keep digests of it, so its form is fixed."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxode.jaxprs.private import DERIVATIVE_RULES, is_jaxpr, open_jaxpr


def fingerprint(value: Any, names: set[str], labels: Sequence[str] = (), has_constants: bool = True) -> Hashable:
    """Reduce a jaxpr, or a parameter in one, to nested tuples. Note the primitives met in `names`.

    Inputs that have `labels` go by those, and count only if they are used. Derivative rules are left out: they are
    Python closures, which each trace makes anew. So are the values that it closes over, unless it `has_constants`.
    """
    if isinstance(value, tuple | list):
        return type(value), *(fingerprint(item, names) for item in value)
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        if jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if not is_jaxpr(value):
        return value if isinstance(value, Hashable) else object()
    jaxpr, constants = open_jaxpr(value)
    numbers: dict[Any, Any] = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    numbers |= zip(jaxpr.invars, labels, strict=False)

    def atoms(atoms: Any) -> tuple[Hashable, ...]:
        return tuple((x.aval, fingerprint(x.val, names)) if isinstance(x, Literal) else numbers[x] for x in atoms)

    parts: list[Hashable] = [
        () if labels else tuple(variable.aval for variable in numbers),
        fingerprint(list(constants) if has_constants else [], names),
    ]
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        inner = set() if equation.primitive.name == "custom_jvp_call" else names
        params = tuple(
            (key, fingerprint(item, inner)) for key, item in equation.params.items() if key not in DERIVATIVE_RULES
        )
        parts.append((equation.primitive, atoms(equation.invars), params))
        numbers |= {variable: (len(parts), index) for index, variable in enumerate(equation.outvars)}
    return *parts, atoms(jaxpr.outvars)
