"""Load a model in SBML, and solve it like any other system: under `jit`, `vmap` and `grad`."""

from jaxode.sbml.errors import SBMLError
from jaxode.sbml.model import Model, load

__all__ = ["Model", "SBMLError", "load"]
