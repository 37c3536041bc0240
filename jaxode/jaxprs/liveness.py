"""Find the equations that a jaxpr's results depend on."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxode.jaxprs.private import CUSTOM_DERIVATIVES, AnyJaxpr, open_jaxpr, stored_call

Flags = tuple[bool, ...]  # One for each input, or for each result, of an equation or a jaxpr.


class Needs(NamedTuple):
    """What some of a jaxpr's results depend on.

    Attributes:
        equations: The equations, each with a flag for each of its results that says whether it is used.
        inputs: Whether each of the jaxpr's inputs is used.
    """

    equations: list[tuple[JaxprEqn, Flags]]
    inputs: Flags


# The results of `needs`, by jaxpr and then by its other two arguments.
_known: WeakKeyDictionary[Jaxpr, dict[tuple[Flags | None, bool], Needs]] = WeakKeyDictionary()


def needs(closed: AnyJaxpr, wanted: Flags | None = None, differentiated: bool = False) -> Needs:
    """Find what the wanted results depend on, looking into calls. By default all are wanted.

    If they are to be `differentiated`, a call with its own derivative rule needs all its operands.
    """
    jaxpr = open_jaxpr(closed)[0]
    known = _known.setdefault(jaxpr, {})
    if (wanted, differentiated) not in known:
        used = {id(atom) for index, atom in enumerate(jaxpr.outvars) if wanted is None or wanted[index]}
        equations = []
        for equation in reversed(jaxpr.eqns):
            flags = tuple(id(variable) in used for variable in equation.outvars)
            if any(flags):
                used.update(map(id, _operands_used(equation, flags, differentiated)))
                equations.append((equation, flags))
        inputs = tuple(id(variable) in used for variable in jaxpr.invars)
        known[wanted, differentiated] = Needs(equations=equations[::-1], inputs=inputs)
    return known[wanted, differentiated]


def _operands_used(equation: JaxprEqn, wanted: Flags, differentiated: bool) -> Sequence[Var | Literal]:
    """List the operands that an equation's `wanted` results depend on. Only a call can leave some out."""
    called = stored_call(equation)
    if called is None or (differentiated and equation.primitive.name in CUSTOM_DERIVATIVES):
        return equation.invars
    flags = needs(called, wanted, differentiated).inputs
    return [atom for atom, flag in zip(equation.invars, flags, strict=True) if flag]
