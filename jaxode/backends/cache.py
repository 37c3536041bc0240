"""Keep kernels on disk, so that a second process need not build them.

An entry begins with a digest of its name and its contents, and one that fails that check counts as missing. Entries
hold code, so the user's own folder is read only while nobody else can write to it. A folder that was chosen for JAX's
persistent cache is trusted, as it is by JAX.
"""

import hashlib
import os
import re
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

import jax

from jaxode import host

MOST_BYTES = 2**28  # In the whole folder.
_LARGEST_ENTRY_SHARE = 4  # An entry of over 1/4 of that is not kept, since it would push out too many others.
_HEADROOM_SHARE = 8  # Trimming frees 1/8 of it, so that the folder need not be listed on every write.
_PACKAGE = __name__.partition(".")[0]
_DIGEST_BYTES = 32
_BLOCK = 4096  # The room that even the smallest file takes.
_ENTRY = re.compile(r"[0-9a-f]{64}(\..*\.partial)?")  # Nothing else in the folder is ever removed.
_SWITCH = dict.fromkeys(("0", "off", "false", "no"), False) | dict.fromkeys(("", "1", "on", "true", "yes"), True)

_room: dict[Path, float] = {}  # The bytes that this process may write to a folder before it trims it again.


def folder() -> Path | None:
    """Return where the entries go, or None if the cache is off."""
    switch = os.environ.get("JAXODE_CACHE", "")
    if switch.lower() not in _SWITCH:
        raise ValueError(f"JAXODE_CACHE must be 0 or 1; got {switch!r}. To move the cache, set XDG_CACHE_HOME.")
    if not _SWITCH[switch.lower()] or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    return _beside_jax() or users_own()


def _beside_jax() -> Path | None:
    """Return the package's folder within JAX's persistent cache, or None unless that is set to a local folder."""
    given = jax.config.values["jax_compilation_cache_dir"]
    return Path(given).expanduser() / _PACKAGE if given and "://" not in str(given) else None


def users_own() -> Path | None:
    """Return the package's folder among the user's caches, whether or not the cache is on."""
    return None if (home := host.cache_home()) is None else home / _PACKAGE


def _is_trusted(status: os.stat_result) -> bool:
    """Tell whether code may be read from the file or folder with this status."""
    return _beside_jax() is not None or host.only_user_writes(status)


def _seal(key: str, contents: bytes) -> bytes:
    """Return the digest that an entry begins with."""
    return hashlib.sha256(key.encode() + contents).digest()


def read(key: str | None) -> bytes | None:
    """Return an entry, or None if it is missing, damaged, or open to others."""
    if key is None or (place := folder()) is None:
        return None
    try:
        if not _is_trusted(place.stat()):
            return None
        with open(place / key, "rb") as file:
            data = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    with suppress(OSError):
        os.utime(place / key)  # Those that have gone unused for longest are removed first.
    seal = data[:_DIGEST_BYTES]
    contents = data[_DIGEST_BYTES:]
    return contents if seal == _seal(key, contents) else None


def write(key: str | None, contents: bytes) -> None:
    """Keep an entry, whole or not at all. A cache that cannot be written to only costs time."""
    if key is None or (place := folder()) is None or len(contents) > MOST_BYTES // _LARGEST_ENTRY_SHARE:
        return
    with suppress(OSError):
        _make(place)
        _make_room(place, len(contents) + _BLOCK)
        handle, partial = tempfile.mkstemp(suffix=".partial", prefix=f"{key}.", dir=place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, contents) + contents)
            os.chmod(partial, place.stat().st_mode & 0o666)  # Whoever may use the folder may use the entry.
            os.replace(partial, place / key)
        finally:
            Path(partial).unlink(missing_ok=True)


def _make(place: Path) -> None:
    """Create the folder if need be, and raise `PermissionError` if it cannot be trusted.

    The user's own folder is made private, since a kernel holds the constants of their model.
    """
    is_private = _beside_jax() is None
    place.mkdir(0o700 if is_private else 0o777, parents=True, exist_ok=True)
    if not _is_trusted(status := place.stat()):
        raise PermissionError(place)
    if is_private and status.st_mode & 0o077:
        place.chmod(stat.S_IMODE(status.st_mode) & 0o700)


def _make_room(place: Path, size: int) -> None:
    """Count an entry of `size` bytes against this process's allowance, and trim the folder if that has run out."""
    _room[place] = _room.get(place, 0) - size
    if _room[place] < 0:
        _room[place] = MOST_BYTES // _HEADROOM_SHARE
        _trim(place, most=MOST_BYTES - _room[place] - size)


def _trim(place: Path, most: float) -> None:
    """Remove the oldest entries, until the rest take no more than `most` bytes."""
    entries = []
    for entry in os.scandir(place):
        with suppress(FileNotFoundError):  # Another process may be trimming too.
            if _ENTRY.fullmatch(entry.name):
                entries.append((entry.stat().st_mtime, entry.stat().st_size + _BLOCK, entry.path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):  # The newest come first.
        total += size
        if total > most:
            Path(path).unlink(missing_ok=True)
