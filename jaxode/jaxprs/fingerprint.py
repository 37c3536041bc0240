"""Reduce a trace to a key that is equal for equal computations. Stores keep digests of it, so its form is fixed."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from jaxode.jaxprs.private import DERIVATIVE_RULES, AnyJaxpr, is_jaxpr, open_jaxpr


def fingerprint(value: Any, names: set[str], labels: Sequence[str] = (), has_constants: bool = True) -> Hashable:
    """Reduce a jaxpr, or a parameter in one, to nested tuples that are equal for equal computations.

    Derivative rules are left out: they are Python closures, which each trace makes anew.

    Args:
        value: The jaxpr or the parameter, which may be of any type.
        names: A set, to which the name of each primitive is added. Those within a `custom_jvp` are not.
        labels: A name for each of the jaxpr's inputs. If given, inputs go by these names instead of their positions,
            and count only if they are used.
        has_constants: Whether the arrays that the jaxpr closes over count.
    """
    if isinstance(value, tuple | list):
        return type(value), *(fingerprint(item, names) for item in value)
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        if jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if is_jaxpr(value):
        return _of_jaxpr(value, names, labels, has_constants)
    return value if isinstance(value, Hashable) else object()  # A new object equals nothing else.


def _of_jaxpr(closed: AnyJaxpr, names: set[str], labels: Sequence[str], has_constants: bool) -> Hashable:
    """Return (the inputs' types, the constants, a tuple for each equation, the results)."""
    jaxpr, constants = open_jaxpr(closed)
    # Variables differ from trace to trace, so each is replaced by a key that says where it is defined.
    keys: dict[Var, Hashable] = {variable: index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    keys |= zip(jaxpr.invars, labels, strict=False)

    def of_atoms(atoms: Sequence[Var | Literal]) -> tuple[Hashable, ...]:
        return tuple((x.aval, fingerprint(x.val, names)) if isinstance(x, Literal) else keys[x] for x in atoms)

    parts: list[Hashable] = [
        () if labels else tuple(variable.aval for variable in keys),
        fingerprint(list(constants) if has_constants else [], names),
    ]
    for equation in jaxpr.eqns:
        names.add(equation.primitive.name)
        inner_names = set() if equation.primitive.name == "custom_jvp_call" else names
        params = tuple(
            (key, fingerprint(item, inner_names))
            for key, item in equation.params.items()
            if key not in DERIVATIVE_RULES
        )
        parts.append((equation.primitive, of_atoms(equation.invars), params))
        keys |= {variable: (len(parts), index) for index, variable in enumerate(equation.outvars)}
    return *parts, of_atoms(jaxpr.outvars)
