"""Choose, for the names that users give, names that every disk keeps apart."""

import re
from collections import Counter
from collections.abc import Sequence

_PLAIN = re.compile(r"(?!__|\.)[A-Za-z0-9_.\[\]-]{1,100}(?<!\.)")
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json|.*\.partial", re.IGNORECASE)


def names_on_disk(names: Sequence[str]) -> dict[str, str]:
    """Keep a name that is safe as it is. Any other gets its position in front, marked by a `+`, which no safe one has.

    Disks may ignore letter case and accents' encodings, Windows reserves some names, and Zarr and xarray give
    meanings to slashes, backslashes and spaces.
    """
    alike = Counter(name.lower() for name in names)

    def on_disk(position: int, name: str) -> str:
        if _PLAIN.fullmatch(name) and not _RESERVED.fullmatch(name) and alike[name.lower()] == 1:
            return name
        return f"{position}+{re.sub(r'[^A-Za-z0-9]', '_', name)[:60]}"

    return {name: on_disk(position, name) for position, name in enumerate(names)}
