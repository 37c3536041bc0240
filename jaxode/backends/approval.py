"""The record that the CUDA kernel has passed `python -m jaxode --check-gpu`, which lets `backend="auto"` choose it.

A record is a JSON file whose name is a digest of the card, its driver, this package's code and the versions of what
that builds on. So after a change in any of them there is none.
"""

import json
import logging
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxode.backends import card as cards
from jaxode.backends.cache import users_own
from jaxode.backends.keys import key_of

COMMAND = "python -m jaxode --check-gpu"
FORMAT = 1
_LARGEST_INT32 = 2**31 - 1
_HEX_DIGITS_IN_INT32 = 7
_LARGE_BATCH = 1000  # Members. With fewer, a solve is over before the check would be.
_log = logging.getLogger(__name__.partition(".")[0])
_agreed = [0]  # With several hosts, the `most_work` that they have agreed on.


def name_for(card: cards.Card) -> str:
    """Return the name of the record for a card, with the versions that are running."""
    return key_of("gpu check", card.name, card.driver, card.capability)


def path_of(name: str) -> Path | None:
    """Return where a record is kept, whether or not the cache of kernels is on."""
    return None if (folder := users_own()) is None else folder / f"gpu-{name[:32]}.json"


def write(name: str, most_work: int, details: Mapping[str, object]) -> Path:
    """Record a pass and return the record's path, or raise `OSError`.

    Args:
        name: The record's name, from `name_for`.
        most_work: The operations in a step up to which `auto` is to take the kernel.
        details: Further fields, for people to read.
    """
    if (path := path_of(name)) is None:
        raise OSError("there is no folder for the user's caches; set XDG_CACHE_HOME")
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    path.write_text(json.dumps({"format": FORMAT, "name": name, "most_work": most_work, **details}, indent=1))
    return path


def withdraw(name: str) -> None:
    """Remove any record of an earlier pass."""
    if (path := path_of(name)) is not None and path.exists():
        path.unlink()


@cache
def _recorded() -> int | None:
    """Return `most_work` from the record for the GPU in use, or None if there is no valid record.

    The record is read once, so that a process never changes its mind between tracing and lowering.
    """
    card = cards.current()
    if card is None:
        return None
    name = name_for(card)
    path = path_of(name)
    if path is None:
        return None
    try:
        record = json.loads(path.read_text())
        return int(record["most_work"]) if (record["format"], record["name"]) == (FORMAT, name) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def most_work() -> int:
    """Return the operations in a step up to which `auto` takes the CUDA kernel. Without a pass, it is 0.

    Several hosts must run the same program, so they go by what they have agreed on.
    """
    if jax.process_count() > 1:
        return _agreed[0]
    return _recorded() or 0


def agree() -> None:
    """Agree on the least `most_work` of any host, or on 0 if their cards differ. Every host must call this."""
    card = cards.current()
    fingerprint = 0 if card is None else int(key_of(name_for(card), card.room)[:_HEX_DIGITS_IN_INT32], 16)
    limit = min(_recorded() or 0, _LARGEST_INT32)
    own = np.array([limit, fingerprint], np.int32)
    limits, fingerprints = np.asarray(multihost_utils.process_allgather(own)).T
    _agreed[0] = int(limits.min()) if len(set(fingerprints)) == 1 else 0


def mention_check(members: int) -> None:
    """Suggest running the check, once, if a large batch runs on XLA because this GPU has no record."""
    if members >= _LARGE_BATCH and cards.current() is not None and _recorded() is None:
        _mention_once()


@cache
def _mention_once() -> None:
    """Log the suggestion. Being cached, this runs only on the first call."""
    _log.warning(
        "jaxode runs this batch on XLA. To test and time its CUDA kernel on this GPU, run `%s`. After a pass it is "
        'used wherever it was faster. backend="xla" silences this.',
        COMMAND,
    )
