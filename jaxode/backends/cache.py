"""Keep kernels beside JAX's persistent cache, so that a second process need not build them.

An entry is named by a digest of all that shapes it. It begins with a digest of its name and its contents, and one
that fails that check counts as missing. Like JAX's own entries it holds code, so the folder must be trusted.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import llvmlite
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

_PACKAGE = __name__.partition(".")[0]
_DIGEST_BYTES = 32


class Unrepeatable(Exception):
    """A value holds something, such as a user's class, that another process could not recognise."""


def folder() -> Path | None:
    """Return where the entries go, or None if JAX's cache is off or not on a local disk."""
    given = jax.config.values["jax_compilation_cache_dir"]
    if not given or not jax.config.values["jax_enable_compilation_cache"] or "://" in str(given):
        return None
    return Path(given).expanduser() / _PACKAGE


@cache
def _versions() -> bytes:
    """Digest this package's own code, and the versions of what it builds on."""
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(path for path in root.rglob("*") if path.suffix in (".py", ".ll", ".json")):
        digest.update(path.read_bytes())
    return digest.digest() + f"{jax.__version__} {llvmlite.__version__} {np.__version__}".encode()


def _spell(value: object, digest: "hashlib._Hash") -> None:
    kind, module = type(value), getattr(value, "__module__", None) or ""
    digest.update(f"<{kind.__name__}>".encode())
    if isinstance(value, bytes):
        digest.update(hashlib.sha256(value).digest())
    elif isinstance(value, np.ndarray):
        _spell((value.dtype.str, value.shape, value.tolist() if value.dtype == object else value.tobytes()), digest)
    elif isinstance(value, tuple | list):
        for item in (len(value), *value):
            _spell(item, digest)
    elif module.startswith(f"{_PACKAGE}.") and is_dataclass(value) and not isinstance(value, type):
        _spell([getattr(value, field.name) for field in fields(value) if field.compare], digest)
    elif module.startswith(f"{_PACKAGE}.") and isinstance(value, FunctionType) and not value.__closure__:
        digest.update(value.__qualname__.encode())
    else:
        text = repr(value)
        is_plain = value is None or isinstance(value, str | int | float | complex | np.generic | np.dtype | Enum | type)
        is_known = kind.__module__.partition(".")[0] in ("jax", "jaxlib", "fractions") or isinstance(value, PyTreeDef)
        is_code = callable(value) and not isinstance(value, Mesh)  # Every `jit` in a trace holds a mesh.
        if not is_plain and (is_code or not is_known) or " at 0x" in text:
            raise Unrepeatable(text)
        digest.update(f"{len(text)}:{text}".encode())


def key_of(*parts: object) -> str:
    """Return a name that depends on the parts, and on this version of the code; or raise `Unrepeatable`."""
    digest = hashlib.sha256(_versions())
    _spell(parts, digest)
    return digest.hexdigest()


def _seal(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def read(key: str | None) -> bytes | None:
    """Return an entry, or None if it is missing or damaged."""
    if key is None or (place := folder()) is None:
        return None
    try:
        data = (place / key).read_bytes()
    except OSError:
        return None
    return data[_DIGEST_BYTES:] if data[:_DIGEST_BYTES] == _seal(key, data[_DIGEST_BYTES:]) else None


def write(key: str | None, contents: bytes) -> None:
    """Keep an entry, whole or not at all. A cache that cannot be written to only costs time."""
    if key is None or (place := folder()) is None:
        return
    with suppress(OSError):
        place.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=place) as scratch:
            Path(scratch, key).write_bytes(_seal(key, contents) + contents)
            os.replace(Path(scratch, key), place / key)
