"""The table of primitives is complete, and true."""

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxode.compiler.trace import arithmetic, arrays
from jaxode.jaxprs.table import NATURES, Nature, name_of, named, nature_of
from jaxode.switches.analysis import analyse
from jaxode.switches.intervals import BOUNDED

PRIMITIVES = {
    primitive.name: primitive
    for module in (jax.extend.core.primitives, jax.lax, jax.lax.linalg)
    for name in dir(module)
    if name.endswith("_p") and isinstance(primitive := getattr(module, name, None), Primitive)
}


def test_every_primitive_of_jax_has_an_entry():
    assert len(PRIMITIVES) > 150 and not PRIMITIVES.keys() - NATURES.keys()


def test_every_rule_is_for_a_primitive_of_the_table():
    assert not {*arithmetic.REAL_RULES, *arrays.MOVES, *arrays.INDEXED, *BOUNDED} - NATURES.keys()
    assert arrays.REARRANGEMENTS.keys() == named(Nature.REARRANGES)


@pytest.mark.parametrize(("dtype", "name"), [(int, "truncate"), (bool, "ne"), (complex, "convert_element_type")])
def test_a_conversion_is_named_for_what_it_does(dtype, name):
    assert name_of(jax.make_jaxpr(lambda x: jax.lax.convert_element_type(x, dtype))(1.0).eqns[-1]) == name


def test_nothing_is_assumed_of_a_primitive_that_has_no_entry():
    novel = Primitive("novel")
    novel.def_abstract_eval(lambda x: x)
    ad.defjvp(novel, lambda tangent, x: tangent)
    found = analyse(jax.make_jaxpr(lambda t, y: novel.bind(y) + jnp.exp(novel.bind(t)))(0.0, np.zeros(1)), 0)
    assert nature_of("novel") is Nature.OPAQUE and [x.name for x in found.hidden] == ["novel", "exp"]
    assert (
        found.fronts is not None and found.invalidates_derivative(order=2) and not found.invalidates_derivative(order=1)
    )
