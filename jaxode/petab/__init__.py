"""Read a problem in PEtab, version 1 or 2, as a `fit.Problem`."""

from jaxode.petab.problem import Problem, load
from jaxode.petab.tables import PEtabError

__all__ = ["PEtabError", "Problem", "load"]
