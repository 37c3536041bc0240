"""Let names stand for ids in the options of `solve`: in its dicts, and in the dicts that the user's functions get."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxode.events import Doses
from jaxode.frontend.functions import check_events
from jaxode.noise import Noise
from jaxode.sbml.naming import Naming


class _AlsoByName(dict[str, ArrayLike]):
    """A dict by id, in which a name can be looked up too."""

    def __init__(self, values: Mapping[str, ArrayLike], naming: Naming) -> None:
        super().__init__(values)
        self.naming = naming

    def __missing__(self, key: str) -> ArrayLike:
        if self.naming.id_of(key) not in self:
            raise KeyError(key)
        return self[self.naming.id_of(key)]


def options_by_id(naming: Naming, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return equal options in which only ids occur. The user's functions are wrapped to accept names."""
    own = dict(options)
    if not naming.names:
        return own
    for name in ("rtol", "atol", "nonnegative"):
        if isinstance(own.get(name), Mapping):
            own[name] = naming.by_id(own[name])
    if callable(own.get("observe")):
        own["observe"] = _reading_names(naming, own["observe"])
    if own.get("events") is not None:
        own["events"] = [
            replace(
                event,
                condition=_reading_names(naming, event.condition),
                reset=event.reset and _writing_names(naming, event.reset),
            )
            for event in check_events(own["events"])
        ]
    if isinstance(doses := own.get("doses"), Doses):
        if doses.apply is not None:
            own["doses"] = replace(doses, apply=_writing_names(naming, doses.apply))
        elif isinstance(doses.amounts, Mapping):
            own["doses"] = replace(doses, amounts=naming.by_id(doses.amounts))
    if isinstance(noise := own.get("noise"), Noise) and callable(noise.g):
        own["noise"] = _noise_with_names(naming, noise)
    return own


def _noise_with_names(naming: Naming, noise: Noise) -> Noise:
    """Wrap `noise.g(t, y, parameters, dw)` so that it may use names in its dicts and in its result."""

    # The wrappers below expect the parameters last, as a dose has them.
    def with_parameters_last(t: Array, y: Mapping[str, ArrayLike], dw: Any, parameters: Mapping[str, ArrayLike]) -> Any:
        return noise.g(t, y, parameters, _AlsoByName(dw, naming) if isinstance(dw, Mapping) else dw)

    g = _writing_names(naming, with_parameters_last)
    return replace(noise, g=lambda t, y, parameters, dw: g(t, y, dw, parameters))


def _reading_names(naming: Naming, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's `function(t, y, ..., parameters)` so that it may look up names in `y` and `parameters`.

    JAX takes only plain dicts for pytrees, so the function first gets those. If it then raises a KeyError for a name,
    it is called again with dicts that know the names.
    """

    def plain(value: Any) -> Any:
        return dict(value) if isinstance(value, _AlsoByName) else value

    def reading(t: ArrayLike, y: Mapping[str, ArrayLike], *others: Any) -> Any:
        try:
            return function(t, y, *others)
        except KeyError as error:
            is_name = error.args and naming.id_of(error.args[0]) != error.args[0]
            if not is_name:
                raise
        *amount, parameters = others
        result = function(t, _AlsoByName(y, naming), *amount, _AlsoByName(parameters, naming))
        return jax.tree.map(plain, result)

    return reading


def _writing_names(naming: Naming, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's function as `_reading_names` does, and turn the names in the dict that it returns into ids.

    In `{**y, name: value}` a state comes twice, and as in any dict the later entry counts.
    """

    def writing(*arguments: Any) -> Any:
        changes = _reading_names(naming, function)(*arguments)
        return {naming.id_of(key): x for key, x in changes.items()} if isinstance(changes, Mapping) else changes

    return writing
