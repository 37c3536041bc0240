"""What makes a solve random: the noise of a stochastic equation, or the reactions of a network."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_KEY_SHAPES = ((2,), (4,))  # JAX's generators have keys of two or four 32-bit words.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Noise:
    """The noise in dy = f(t, y, args) dt + g(t, y, args, dw), where dw is the change in a Brownian path.

    Args:
        g: Returns the change in the state that `dw` causes, shaped like `y0`. It must be linear in `dw`.
        key: A key from `jax.random.key`, which picks the path. For an ensemble, `vmap` over keys, or `vary` them.
        calculus: The sense in which the equation is meant: "ito" or "stratonovich".
        shape: The shape of `dw`, with an entry for each independent source. By default it is shaped like `y0`.

    Examples:
        >>> noise = Noise(lambda t, y, sigma, dw: sigma * y * dw, jax.random.key(0))
    """

    g: Callable[[Array, Any, Any, Any], Any] = field(metadata={"static": True})
    key: Array
    calculus: str = field(default="ito", kw_only=True, metadata={"static": True})
    shape: int | tuple[int, ...] | None = field(default=None, kw_only=True, metadata={"static": True})


@dataclass(frozen=True)
class Reactions:
    """Given as the noise of a solve, these make f the reactions' rates. See `gillespie`."""

    changes: Any
    key: Array


def is_key(value: object) -> bool:
    """Tell whether a value is an array of keys from `jax.random.key`."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def key_words(key: object) -> Array | np.ndarray:
    """Return the words of one key, which may be of the older kind from `jax.random.PRNGKey`."""
    words = jax.random.key_data(key) if isinstance(key, jax.Array) and is_key(key) else key
    if not isinstance(words, jax.Array | np.ndarray) or words.dtype != np.uint32 or words.shape[-1:] not in _KEY_SHAPES:
        raise TypeError(f"key must come from jax.random.key(seed) or jax.random.split; got {key!r}.")
    if words.ndim > 1:
        raise ValueError(
            f"key must be one key; got an array of them, of shape {words.shape[:-1]}. "
            "For an ensemble, use jax.vmap over the keys, or jaxode.sweep with jaxode.vary(keys)."
        )
    return words
