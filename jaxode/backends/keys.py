"""Name an entry of the cache by a digest of all that shapes it."""

import hashlib
import sys
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import llvmlite
import numpy as np
import scipy
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef

_PACKAGE = __name__.partition(".")[0]


class Unrepeatable(Exception):
    """A value holds something, such as a user's class, that another process could not recognise."""


def _versions() -> bytes:
    """Digest this package's own code, and the versions of what it builds on."""
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(str(path) for path in root.rglob("*") if path.suffix in (".py", ".ll", ".json")):
        digest.update(Path(path).read_bytes())
    versions = [sys.version, *(library.__version__ for library in (jax, jaxlib, llvmlite, np, scipy))]
    return digest.digest() + " ".join(versions).encode()


_VERSIONS = _versions()  # Now, since the files may be replaced by a later version while this process runs.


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
    digest = hashlib.sha256(_VERSIONS)
    _spell(parts, digest)
    return digest.hexdigest()
