"""Fast, differentiable ensembles of stiff and non-stiff ordinary differential equations in JAX."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxode import analysis, compat, methods, problems
    from jaxode.backends.threads import set_num_threads
    from jaxode.events import Doses, Event, steady_state
    from jaxode.noise import Noise
    from jaxode.reactions import gillespie
    from jaxode.solution import Solution, SolveError
    from jaxode.solve import explain, solve
    from jaxode.status import Status
    from jaxode.sweeps.grid import vary
    from jaxode.sweeps.run import sweep

__version__ = "0.1.0"

__all__ = [
    "Doses",
    "Event",
    "Noise",
    "Solution",
    "SolveError",
    "Status",
    "analysis",
    "compat",
    "explain",
    "gillespie",
    "methods",
    "problems",
    "set_num_threads",
    "solve",
    "steady_state",
    "sweep",
    "vary",
]

_MODULES = {
    "Doses": "events",
    "Event": "events",
    "Noise": "noise",
    "Solution": "solution",
    "SolveError": "solution",
    "Status": "status",
    "explain": "solve",
    "gillespie": "reactions",
    "set_num_threads": "backends.threads",
    "solve": "solve",
    "steady_state": "events",
    "sweep": "sweeps.run",
    "vary": "sweeps.grid",
}


class _Package(ModuleType):
    """Imports each name when it is first used."""

    def __getattr__(self, name: str) -> object:
        if name in _MODULES:
            setattr(self, name, value := getattr(import_module(f"{__name__}.{_MODULES[name]}"), name))
            return value
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}", name=name, obj=self)

    def __setattr__(self, name: str, value: object) -> None:
        """Python sets each module that it imports, and that of `solve` would hide the function."""
        if name != "solve" or not isinstance(value, ModuleType):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, tuple[str]]:
        """joblib and Dask pickle the modules that a function names, and know only the plain kind."""
        return import_module, (__name__,)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
