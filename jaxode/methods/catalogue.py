"""The methods that can be asked for by name."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache, partial
from typing import Any

from jaxode.methods.base import Method
from jaxode.methods.explicit_rk import Dop853, ExplicitRK, euler_extrapolation
from jaxode.methods.explicit_stiff import AshourHanna, LambertEuler
from jaxode.methods.general_linear import GeneralLinear
from jaxode.methods.implicit_rk import ImplicitRK, Radau5, collocation, gauss_nodes, radau_nodes
from jaxode.methods.lambert_sigurdsson import LambertSigurdsson
from jaxode.methods.multiderivative import Brown, Enright, LinigerWilloughby, Obrechkoff
from jaxode.methods.multistep import BDF, MEBDF, Adams, Multistep
from jaxode.methods.rosenbrock import Rodas, TwoStageRosenbrock
from jaxode.methods.switching import Switching
from jaxode.methods.symplectic import SYMPLECTIC
from jaxode.methods.tableau import load
from jaxode.methods.taylor import Taylor

_FACTORIES: dict[str, Callable[[], Method]] = {
    "auto": lambda: Switching(explicit=named("tsit5"), implicit=named("rodas5p"), tight=named("dop853")),
    "multistep": Multistep,
    **{name: partial(Dop853 if name == "dop853" else ExplicitRK, **data) for name, data in load("explicit_rk").items()},
    **{
        name: partial(Rodas if "gamma" in data else TwoStageRosenbrock, **data)
        for name, data in load("rosenbrock").items()
    },
    "implicit_euler": partial(ImplicitRK, a=[[1]], b=[1]),
    "implicit_midpoint": partial(ImplicitRK, a=[[0.5]], b=[1]),
    "trapezoidal": partial(ImplicitRK, a=[[0, 0], [0.5, 0.5]], b=[0.5, 0.5]),
    "gauss4": lambda: ImplicitRK(**collocation(gauss_nodes(2))),
    "radau5": lambda: Radau5(**collocation(radau_nodes(3))),
    "adams": Adams,
    "bdf": BDF,
    "mebdf": MEBDF,
    "taylor": Taylor,
    "brown": Brown,
    "enright": Enright,
    "obrechkoff": Obrechkoff,
    "liniger_willoughby": LinigerWilloughby,
    "lambert_sigurdsson": LambertSigurdsson,
    "irks": GeneralLinear.irks,
    "euler_extrapolation": euler_extrapolation,
    "lambert_euler": LambertEuler,
    "ashour_hanna": AshourHanna,
}
NAMES = tuple(_FACTORIES)  # These solve any system. Those in `SYMPLECTIC` need a separable one.


def named(method: str | Method) -> Any:
    """Return the method of that name, with its default options. A method object is returned as it is.

    Args:
        method: A name from `NAMES`, or a method object.

    Returns:
        The method object.

    Examples:
        >>> named("rk4").order
        4
    """
    if isinstance(method, Method):
        return method
    names = *NAMES, *SYMPLECTIC
    if not isinstance(method, str) or method not in names:
        closest = get_close_matches(str(method).lower(), names, n=1)
        hints = f" Did you mean {closest[0]!r}?" if closest else ""
        raise ValueError(f"method must be a method object or one of {', '.join(names)}; got {method!r}.{hints}")
    return SYMPLECTIC.get(method) or _build(method)


@cache
def _build(name: str) -> Method:
    return _FACTORIES[name]()
