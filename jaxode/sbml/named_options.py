"""Let names stand for ids in the options of `solve`: in its dicts, and in the dicts that the user's functions get."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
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
    """Return equal options that speak only of ids."""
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
        g = _writing_names(naming, lambda t, y, dw, parameters: noise.g(t, y, parameters, _by_name_too(naming, dw)))
        own["noise"] = replace(noise, g=lambda t, y, parameters, dw: g(t, y, dw, parameters))
    return own


def _by_name_too(naming: Naming, dw: Any) -> Any:
    return _AlsoByName(dw, naming) if isinstance(dw, Mapping) else dw


def _reading_names(naming: Naming, function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX takes only plain dicts for pytrees, so a function gets those unless it turns out to need names."""

    def plain(value: Any) -> Any:
        return dict(value) if isinstance(value, _AlsoByName) else value

    def reading(t: ArrayLike, y: Mapping[str, ArrayLike], *others: Any) -> Any:
        try:
            return function(t, y, *others)
        except KeyError as error:
            if not error.args or naming.id_of(error.args[0]) == error.args[0]:
                raise
        *amount, parameters = others
        return jax.tree.map(plain, function(t, _AlsoByName(y, naming), *amount, _AlsoByName(parameters, naming)))

    return reading


def _writing_names(naming: Naming, function: Callable[..., Any]) -> Callable[..., Any]:
    """In `{**y, name: value}` a state comes twice, and as in any dict the later entry counts."""

    def writing(*arguments: Any) -> Any:
        changes = _reading_names(naming, function)(*arguments)
        return {naming.id_of(key): x for key, x in changes.items()} if isinstance(changes, Mapping) else changes

    return writing
