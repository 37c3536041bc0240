"""Name an entry of the cache by a digest of all that shapes it."""

import hashlib
import sys
import weakref
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING

import jax
import jaxlib
import llvmlite
import numpy as np
import scipy
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_PACKAGE = __name__.partition(".")[0]
# A value of one of these types, or from one of these packages, is identified by its `repr`.
_PLAIN = (type(None), str, int, float, complex, np.generic, np.dtype, Enum, type)
_KNOWN_PACKAGES = ("jax", "jaxlib", "fractions")
_records: dict[int, str] = {}  # The digests of records that are still alive, by their ids.


class Unrepeatable(Exception):
    """A value holds something, such as a user's class, that another process could not recognise."""


def _versions() -> bytes:
    """Digest this package's own code, and the versions of what it builds on."""
    root = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for path in sorted(str(path) for path in root.rglob("*") if path.suffix in (".py", ".ll", ".json")):
        digest.update(Path(path).read_bytes())
    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, llvmlite, np, scipy))]
    return digest.digest() + " ".join(versions).encode()


_VERSIONS = _versions()  # Now, since the files may be replaced by a later version while this process runs.


def _spell(value: object, words: list[str]) -> None:
    """Append to `words` a description that fits this value and no other."""
    kind = type(value)
    if kind is int:  # Most of a trace is the numbers of its variables.
        words.append(str(value))
    elif isinstance(value, tuple | list):
        words.append(f"<{kind.__name__} of {len(value)}>")
        for item in value:
            _spell(item, words)
    elif isinstance(value, np.ndarray):
        words.append("<array>")
        contents = value.tolist() if value.dtype == object else value.tobytes()
        _spell((value.dtype.str, value.shape, contents), words)
    else:
        text = _text_of(value)
        words.append(f"<{kind.__name__} in {len(text)}>{text}")


def _text_of(value: object) -> str:
    """Return text that identifies a value other than a list or an array in any process; or raise `Unrepeatable`."""
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    is_ours = (getattr(value, "__module__", None) or "").startswith(f"{_PACKAGE}.")
    if is_ours and is_dataclass(value) and not isinstance(value, type):
        return _digest_of_record(value)
    if is_ours and isinstance(value, FunctionType) and not value.__closure__:
        return value.__qualname__
    text = repr(value)
    if " at 0x" in text:  # An address means nothing to another process.
        raise Unrepeatable(text)
    if isinstance(value, _PLAIN):
        return text
    is_known = type(value).__module__.partition(".")[0] in _KNOWN_PACKAGES or isinstance(value, PyTreeDef)
    is_code = callable(value) and not isinstance(value, Mesh)  # Every `jit` in a trace holds a mesh.
    if is_code or not is_known:
        raise Unrepeatable(text)
    return text


def _digest(value: object) -> str:
    words: list[str] = []
    _spell(value, words)
    return hashlib.sha256(" ".join(words).encode()).hexdigest()


def _digest_of_record(record: "DataclassInstance") -> str:
    """Return the digest of the fields by which a dataclass is compared.

    A model is part of several keys, and takes milliseconds to spell. So a frozen record's digest is remembered.
    """
    if id(record) in _records:
        return _records[id(record)]
    digest = _digest([getattr(record, field.name) for field in fields(record) if field.compare])
    if record.__dataclass_params__.frozen and hasattr(record, "__weakref__"):  # type: ignore[attr-defined]
        _records[id(record)] = digest
        weakref.finalize(record, _records.pop, id(record), None)
    return digest


def key_of(*parts: object) -> str:
    """Return a name that depends on the parts, and on this version of the code; or raise `Unrepeatable`."""
    return _digest((_VERSIONS, *parts))
