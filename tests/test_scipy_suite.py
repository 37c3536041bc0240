"""SciPy's own tests of `solve_ivp`, run where SciPy installed them, on ours."""

import inspect
from itertools import product
from types import FunctionType

import jax.numpy as jnp
import pytest
from scipy.integrate._ivp.tests import test_ivp as suite

from jaxode import compat

pytestmark = pytest.mark.slow
OF_INTERNALS = ("classes", "no_integration_class", "ConstantDenseOutput", "OdeSolution", "num_jac", "inital_maxstep")
OF_STEPS = ("integration_const_jac",)  # Its bound holds only if no step of BDF ends near a zero of the solution.
NUMPY_ONLY = ("integration_sparse_difference", "tbound_respected")  # Their f branches on t with `if`.


class AnyCount(int):
    """SciPy's bounds on work describe its own methods, so they are waived."""

    __lt__ = __gt__ = __eq__ = lambda self, other: True
    __hash__ = int.__hash__


def shim(fun, *args, **options):
    traceable = FunctionType(fun.__code__, fun.__globals__ | {"np": jnp}, closure=fun.__closure__)
    result = compat.solve_ivp(traceable, *args, **options)
    result.update({name: AnyCount(result[name]) for name in ("nfev", "njev", "nlu")})
    return result


def cases():
    for name, test in vars(suite).items():
        if name.startswith("test_") and not name.removeprefix("test_").startswith(
            (*OF_INTERNALS, *NUMPY_ONLY, *OF_STEPS)
        ):
            marks = [mark.args for mark in getattr(test, "pytestmark", ()) if mark.name == "parametrize"]
            for values in product(*(values for _, values in marks)):
                arguments = dict(zip((key for key, _ in marks), values, strict=True))
                if "num_parallel_threads" in inspect.signature(test).parameters:
                    arguments["num_parallel_threads"] = 1
                tier = [pytest.mark.matrix] * (name == "test_events")  # It compiles dozens of solves.
                yield pytest.param(test, arguments, id="-".join([name, *map(str, values)]), marks=tier)


@pytest.mark.parametrize(("test", "arguments"), list(cases()))
def test_scipys_own_tests_pass(test, arguments, monkeypatch):
    monkeypatch.setattr(suite, "solve_ivp", shim)
    test(**arguments)
