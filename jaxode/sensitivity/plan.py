"""Choose the kind of adjoint for a solve, and the method that replays it."""

from dataclasses import dataclass
from functools import cached_property

from jax import Array

from jaxode.core.types import Parameters
from jaxode.driver.controllers import CONTROLLERS
from jaxode.driver.problem import Options, Settings
from jaxode.methods.base import Method
from jaxode.methods.catalogue import named
from jaxode.methods.doubling import Doubled, Richardson
from jaxode.methods.explicit_rk import Dop853, ExplicitRK
from jaxode.methods.explicit_stiff import AshourHanna, LambertEuler
from jaxode.methods.implicit_rk import ImplicitRK, Radau5
from jaxode.methods.multiderivative import LinigerWilloughby, Obrechkoff
from jaxode.methods.rosenbrock import Rodas, TwoStageRosenbrock
from jaxode.methods.switching import Switching
from jaxode.methods.symplectic import Splitting
from jaxode.methods.taylor import Taylor
from jaxode.sensitivity import probe
from jaxode.sensitivity.active import Active
from jaxode.sensitivity.equations import AdjointEquations

_EMBEDDED = ExplicitRK, Dop853, Rodas
_IMPLICIT = ImplicitRK, Radau5, Obrechkoff, LinigerWilloughby
_ONE_STEP = *_EMBEDDED, *_IMPLICIT, TwoStageRosenbrock, Splitting, Taylor, LambertEuler, AshourHanna


def _is_among(method: Method, kinds: tuple[type[Method], ...]) -> bool:
    """A subclass may step in any way, so it does not count."""
    if isinstance(method, Switching):
        return _is_among(method.explicit, kinds) and _is_among(method.implicit, kinds)
    return type(method) in kinds


def _is_one_step(method: Method) -> bool:
    if isinstance(method, Doubled):
        return type(method) in (Doubled, Richardson) and _is_one_step(method.method)
    return _is_among(method, _ONE_STEP)


@dataclass(frozen=True, eq=False)
class AdjointPlan:
    """What is static about an adjoint.

    Attributes:
        forward: The options of the solve.
        has_dt: Whether its steps are fixed.
    """

    active: Active
    forward: Options
    has_dt: bool

    @cached_property
    def is_discrete(self) -> bool:
        """Whether steps are transposed. With dt they must be the solve's own; else they must carry a probe.

        Beside a jump such as v / |v|, the slopes of f are all rounding. That of the transposed step is not the probe's,
        so nothing would control it.
        """
        problem = self.active.problem
        method = self.forward.method
        if problem.order or problem.found.jumps is not None and problem.found.jumps.poles:
            return False
        if self.has_dt:
            return _is_one_step(method)
        return problem.has_tangents

    def _stand_in(self, explicit: ExplicitRK) -> Options:
        """Return a one-step method of the same kind as the solve's."""
        method = self.forward.method
        has_jvp = self.active.problem.has_jvp
        if method.switches and has_jvp:
            method = Switching(explicit, named("rodas5p"), ratio=getattr(method, "ratio", Switching.ratio))
        else:
            method = named("rodas5p") if method.stiff and has_jvp else explicit
        return Options(
            method=method,
            controller=CONTROLLERS[str(method.controller)],
            backend=self.forward.backend,
            sensitivity="adjoint",
        )

    @cached_property
    def replay(self) -> Options:
        """The options of the replay. With a probe it takes other steps than the solve, so any method will do."""
        method = self.forward.method
        if self.has_dt or not self.is_discrete or _is_among(method, _EMBEDDED):
            return self.forward
        return self._stand_in(method.explicit if isinstance(method, Switching) else named("tsit5"))

    @cached_property
    def equations(self) -> AdjointEquations | None:
        """The equations of the continuous adjoint, if that is the kind."""
        return None if self.is_discrete else AdjointEquations(self.active.in_f, self._stand_in(named("tsit5")))

    @cached_property
    def probed(self) -> Active | None:
        """The leaves that the replay's probe mixes, if it has one."""
        probed = probe.probed(self.active)
        return probed if self.is_discrete and not self.has_dt and probed.size else None

    def direction(self, p: Parameters, settings: Settings) -> list[Array] | None:
        """Return the direction in which the error of the gradient is controlled, if there is such a one."""
        if self.equations is not None:
            return self.equations.direction(p)
        return None if self.probed is None else probe.first_direction(self.probed, p, settings)
