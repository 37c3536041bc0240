"""Choose the kind of adjoint for a solve, and the method that replays it.

| the solve                                    | adjoint    | replay                                          |
|----------------------------------------------|------------|-------------------------------------------------|
| holds tangents, or f jumps like v / abs(v)   | continuous | the solve itself                                |
| has dt, and a built-in one-step method       | discrete   | the solve itself                                |
| has dt, and any other method                 | continuous | the solve itself                                |
| adapts, and has a forward derivative         | discrete   | with a probe, by an embedded pair or by Rodas   |
| adapts, and has none                         | continuous | the solve itself                                |
"""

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
from jaxode.sensitivity.active import ActiveInputs
from jaxode.sensitivity.equations import AdjointEquations

_EMBEDDED = ExplicitRK, Dop853, Rodas
_IMPLICIT = ImplicitRK, Radau5, Obrechkoff, LinigerWilloughby
_ONE_STEP = *_EMBEDDED, *_IMPLICIT, TwoStageRosenbrock, Splitting, Taylor, LambertEuler, AshourHanna


def _is_among(method: Method, kinds: tuple[type[Method], ...]) -> bool:
    """Tell whether a method, or each half of one that switches, is of exactly one of some classes.

    A subclass may step in any way, so it does not count.
    """
    if isinstance(method, Switching):
        return _is_among(method.explicit, kinds) and _is_among(method.implicit, kinds)
    return type(method) in kinds


def _is_one_step(method: Method) -> bool:
    """Tell whether a method is known to keep no history, so that each of its steps can be transposed alone."""
    if isinstance(method, Doubled):
        return type(method) in (Doubled, Richardson) and _is_one_step(method.method)
    return _is_among(method, _ONE_STEP)


@dataclass(frozen=True, eq=False)
class AdjointPlan:
    """All about an adjoint that is known while tracing.

    Attributes:
        active: The inputs that the gradient is taken in, and the problem.
        forward: The options of the solve.
        has_dt: Whether the solve's steps are fixed.
    """

    active: ActiveInputs
    forward: Options
    has_dt: bool

    @cached_property
    def is_discrete(self) -> bool:
        """Whether steps are transposed. With dt they must be the solve's own; else they must carry a probe.

        Beside a jump such as v / |v|, the slopes of f are all rounding. The rounding in the transposed step differs
        from the probe's, so nothing would control it.
        """
        problem = self.active.problem
        jumps = problem.found.jumps
        has_quotient_jump = jumps is not None and bool(jumps.poles)
        if problem.order or has_quotient_jump:
            return False
        if self.has_dt:
            return _is_one_step(self.forward.method)
        return problem.has_tangents

    def _stand_in(self, explicit: ExplicitRK) -> Options:
        """Return options with a one-step method of the solve's kind: `explicit`, rodas5p, or a switch between them."""
        method = self.forward.method
        has_jvp = self.active.problem.has_jvp  # Without it there is no Jacobian for a stiff method.
        stand_in: Method = explicit
        if method.switches and has_jvp:
            stand_in = Switching(explicit, named("rodas5p"), ratio=getattr(method, "ratio", Switching.ratio))
        elif method.stiff and has_jvp:
            stand_in = named("rodas5p")
        return Options(
            method=stand_in,
            controller=CONTROLLERS[str(stand_in.controller)],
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
        """The equations of the continuous adjoint; or None for the discrete adjoint."""
        if self.is_discrete:
            return None
        return AdjointEquations(active=self.active.in_f, options=self._stand_in(named("tsit5")))

    @cached_property
    def probed(self) -> ActiveInputs | None:
        """The inputs that the replay's probe mixes; or None if the replay has no probe."""
        probed = probe.probed(self.active)
        return probed if self.is_discrete and not self.has_dt and probed.size else None

    def direction(self, p: Parameters, settings: Settings) -> list[Array] | None:
        """Return the direction of the inputs in which the gradient's error is controlled; or None if none is used."""
        if self.equations is not None:
            return self.equations.direction(p)
        return None if self.probed is None else probe.first_direction(self.probed, p, settings)
