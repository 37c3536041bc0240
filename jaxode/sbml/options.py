"""Translate the options of `solve` that refer to the state: a dict to the user, and a vector to the solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxode.backends.eager import is_eager
from jaxode.backends.splitting import is_on_one_cpu, split, split_on_host
from jaxode.core.layout import is_traced
from jaxode.events import Doses, Event, Standing
from jaxode.frontend.functions import check_events
from jaxode.frontend.options import DEFAULT_TOLERANCES
from jaxode.noise import Noise
from jaxode.sbml import steady
from jaxode.sbml.errors import nearest
from jaxode.sbml.system import Constants, ModelFunctions, Vector

ById = Mapping[str, ArrayLike]
_ATOL_OVER_RTOL = 1e-3  # By default a state's error counts as absolute below this share of its scale.


class ModelArguments(NamedTuple):
    """The `args` of a solve.

    Attributes:
        constants: The model's constants.
        given: The parameters that the user gave, by id. It is empty unless a function of the user's may read them.
    """

    constants: Constants
    given: dict[str, Array]


@dataclass(frozen=True)
class Names:
    """The ids of a vector's first entries, by which it is turned into a dict and changed from one.

    Attributes:
        ids: The ids. Any later entries of the vector have none.
        is_native: Whether native code may split the vector, as it may outside a solve.
    """

    ids: tuple[str, ...]
    is_native: bool = False

    def unpack(self, vector: Array) -> dict[str, Array]:
        """Return the entries along the last axis, as a dict by id."""
        if not self.ids:
            return {}
        if is_eager() and is_on_one_cpu(vector):
            return dict(zip(self.ids, split_on_host(vector), strict=False))
        own = vector[..., : len(self.ids)]
        return dict(zip(self.ids, split(own) if self.is_native else jnp.unstack(own, axis=-1), strict=True))

    def changed(self, option: str, vector: Vector, changes: ById) -> Vector:
        """Return the vector with `changes`, by id, along its last axis. Errors name the `option` that gave them."""
        if not isinstance(changes, Mapping):
            raise TypeError(f"For an SBML model, {option} must be a dict by the ids of states; got {changes!r}.")
        for name, value in changes.items():
            if name not in self.ids:
                raise ValueError(f"{option} names {name!r}, which is not a state. {nearest(str(name), self.ids)}")
            vector = jnp.asarray(vector).at[..., self.ids.index(name)].set(jnp.asarray(value, vector.dtype))
        return vector


class Translation:
    """Turns the user's options, in which the state is a dict by id, into those for one solve of a model.

    Args:
        system: The model's functions.
        parameters: The file's value of each parameter. The user's functions get these, but for any that were given.
        state: The whole initial state.
    """

    def __init__(self, system: ModelFunctions, parameters: Mapping[str, float], state: Vector) -> None:
        self.system = system
        self.parameters = parameters
        self.state = state
        self.names = Names(tuple(system.states))

    def _by_id(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a user's function, which takes dicts by id, as one that takes a vector and `ModelArguments`.

        The function is `(t, y, args)`, or `(t, y, amount, args)` for a dose. The wrapper takes any amount last.
        """

        def by_id(t: Array, y: Array, args: ModelArguments, *amount: Any) -> Any:
            return function(t, self.names.unpack(y), *amount, {**self.parameters, **args.given})

        return by_id

    def _jump(self, option: str, function: Callable[..., ById]) -> Callable[..., Array]:
        """Wrap a user's reset or dose, which returns a dict of changes, as one that returns the new state.

        The change may set off the model's own events, so their reset follows it.
        """

        def jump(t: Array, y: Array, args: ModelArguments, *amount: Any) -> Array:
            changes = self._by_id(function)(t, y, args, *amount)
            return self.system.reset(t, self.names.changed(option, y, changes), args.constants)

        return jump

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options for `solve`: the `given` ones translated, and the model's events, mass and tolerances."""
        options = dict(given)
        if given.get("saveat") is not None or given.get("observe") is not None:
            options["observe"] = self.observe(given.get("observe"))
        if given.get("noise") is None:
            options |= self.tolerances(given.get("rtol"), given.get("atol"))
        else:
            options["noise"] = self.noise(given["noise"])
        options["events"] = self.events(given.get("events"))
        options["doses"] = self.doses(given.get("doses"))
        options["nonnegative"] = self.nonnegative(given.get("nonnegative", False))
        options["mass"] = self.system.mass
        return options

    def observe(self, function: Callable[..., Any] | None) -> Callable[..., Any]:
        """Return the `observe` for `solve`: the user's function, or else the selected symbols as a vector."""
        return self._by_id(function) if function else lambda t, y, args: self.system.observe(t, y, args.constants)

    def events(self, given: Event | Sequence[Event] | None) -> list[Event]:
        """Return the user's events, and after them one event that stands for all the model's own."""
        system = self.system
        events = [
            replace(
                event,
                condition=self._by_id(event.condition),
                reset=event.reset and self._jump("reset", event.reset),
            )
            for event in check_events(given)
        ]
        if system.schedule is None:
            return events
        own = Standing(
            lambda t, y, args: system.condition(t, y, args.constants),
            direction=-1,
            terminal=False,
            reset=lambda t, y, args: system.reset(t, y, args.constants),
            keep=1,
        )
        return [*events, own]

    def steady_state(self, t0: ArrayLike, rtol: ArrayLike, atol: ArrayLike) -> Event:
        """Return the event that ends a solve from t0 once the state is at rest, to within some tolerances."""
        return steady.at_rest(lambda t, y, args: self.system.f(t, y, args.constants), t0, rtol, atol)

    def doses(self, doses: Doses | None) -> Doses | None:
        """Return the `doses` for `solve`. The user's amounts are a dict by id, which may leave out some states."""
        if not isinstance(doses, Doses):
            return doses

        def add(t: Array, y: ById, amount: ById, parameters: ById) -> ById:
            self.names.changed("doses", self.state, amount)  # Only to refuse ids that are not those of states.
            return {name: y[name] + value for name, value in amount.items()}

        jump = self._jump("doses", doses.apply or add)
        return replace(doses, apply=lambda t, y, amount, args: jump(t, y, args, amount))

    def noise(self, noise: Noise) -> Noise:
        """Return the `noise` for `solve`.

        The user's g gets dw as a dict by id, unless the noise has a shape. It returns a dict by id, which may leave out
        the states that get no noise.
        """
        if not isinstance(noise, Noise) or not callable(noise.g):
            return noise
        if self.system.schedule is not None:
            raise ValueError("noise cannot go with an SBML model's own events. model.gillespie can.")

        def g(t: Array, y: Array, args: ModelArguments, dw: Array) -> Vector:
            own_dw = self.names.unpack(dw) if noise.shape is None else dw
            changes = noise.g(t, self.names.unpack(y), {**self.parameters, **args.given}, own_dw)
            return self.names.changed("what the noise's g returns", jnp.zeros_like(y), changes)

        return replace(noise, g=g)

    def tolerances(self, rtol: ArrayLike | ById | None, atol: ArrayLike | ById | None) -> dict[str, ArrayLike]:
        """Return the `rtol` and `atol` for `solve`. The user gives each as a number, a dict by id, or None.

        The default `atol` of state i is `_ATOL_OVER_RTOL` rtol_i scale_i, with the scales of `ModelFunctions.scales`.
        """
        default, _ = DEFAULT_TOLERANCES[self.state.dtype.itemsize]
        if isinstance(rtol, Mapping):
            rtol = self.names.changed("rtol", jnp.full_like(self.state, default), rtol)
        rtol = default if rtol is None else rtol
        if atol is None or isinstance(atol, Mapping):
            atol = self.names.changed("atol", _default_atol(self.system, rtol, self.state), atol or {})
        return {"rtol": rtol, "atol": atol}

    def nonnegative(self, flags: bool | Mapping[str, bool]) -> bool | np.ndarray:
        """Return the `nonnegative` for `solve`. The user's True stands for every species; a dict names the states."""
        if flags is False:
            return False
        if flags is True:
            flags = dict.fromkeys(self.system.dynamics.species.keys() & self.names.ids, True)
        with jax.ensure_compile_time_eval():
            return np.asarray(self.names.changed("nonnegative", jnp.zeros(self.system.size, bool), flags))


class SolveCall(NamedTuple):
    """A call of `jaxode.solve`, but for its span.

    Attributes:
        f: The right-hand side.
        state: The whole initial state, as a vector.
        args: The constants, and the given parameters.
        options: The options, in terms of that vector.
        translation: What made those options from the user's.
    """

    f: Callable[[Array, Array, ModelArguments], Array]
    state: Vector
    args: ModelArguments
    options: dict[str, Any]
    translation: Translation


def _default_atol(system: ModelFunctions, rtol: ArrayLike, state: Vector) -> Vector:
    """Return the default `atol` of each entry of the initial state. It is in NumPy unless something is traced."""
    if is_traced((rtol, state)):
        return _default_atol_by_xla(system, rtol, state)
    return np.asarray(rtol, state.dtype) * (_ATOL_OVER_RTOL * system.scales(state))


@partial(jax.jit, static_argnums=0)
def _default_atol_by_xla(system: ModelFunctions, rtol: ArrayLike, state: Vector) -> Array:
    """Do the work of `_default_atol` in a trace, with the same bits as in NumPy."""
    # The barrier keeps XLA from joining the factors in another order, which would change the last bit.
    return jnp.asarray(rtol, state.dtype) * lax.optimization_barrier(_ATOL_OVER_RTOL * system.scales(state))
