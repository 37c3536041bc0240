"""Methods that carry options, and what is needed to write a new one.

Pass any of them as `solve(..., method=...)`. `NAMES` lists those that can be given by name for any system;
"verlet", "symplectic4", "symplectic6" and "symplectic8" need a separable one.
"""

from jaxode.algebra.field import Field
from jaxode.methods.base import Method, Step
from jaxode.methods.catalogue import NAMES, named
from jaxode.methods.doubling import Richardson
from jaxode.methods.explicit_rk import ExplicitRK, euler_extrapolation
from jaxode.methods.formulas import Formula
from jaxode.methods.general_linear import GeneralLinear
from jaxode.methods.hemker import Hemker
from jaxode.methods.implicit_rk import ImplicitRK
from jaxode.methods.linear_multistep import LinearMultistep
from jaxode.methods.multiderivative import Brown, Enright, LinigerWilloughby, Obrechkoff
from jaxode.methods.multistep import BDF, MEBDF, Adams, Multistep
from jaxode.methods.taylor import Taylor
from jaxode.work import Work

__all__ = [
    "BDF",
    "MEBDF",
    "NAMES",
    "Adams",
    "Brown",
    "Enright",
    "ExplicitRK",
    "Field",
    "Formula",
    "GeneralLinear",
    "Hemker",
    "ImplicitRK",
    "LinearMultistep",
    "LinigerWilloughby",
    "Method",
    "Multistep",
    "Obrechkoff",
    "Richardson",
    "Step",
    "Taylor",
    "Work",
    "euler_extrapolation",
    "named",
]
