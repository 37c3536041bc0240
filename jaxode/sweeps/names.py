"""Choose, for the names that users give, names that every disk keeps apart."""

import re
from collections import Counter
from collections.abc import Sequence

# Up to 100 letters, digits and `_.[]-`; with no dot at either end, and no `__` in front.
_PLAIN = re.compile(r"(?!__|\.)[A-Za-z0-9_.\[\]-]{1,100}(?<!\.)")
# The names of Windows' devices, of Zarr's metadata, and of files that are still being written.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|zarr\.json|.*\.partial", re.IGNORECASE)
_LONGEST_STEM = 60  # How much is kept of a name that is not safe.


def names_on_disk(names: Sequence[str]) -> dict[str, str]:
    """Map each name to the name of its folder in a store.

    A safe name is kept. Any other gets its position in front, marked by a `+`, which no safe name has: "a b" may become
    "3+a_b". Disks may ignore letter case and accents' encodings, Windows reserves some names, and Zarr and xarray give
    meanings to slashes, backslashes and spaces.
    """
    alike = Counter(name.lower() for name in names)

    def on_disk(position: int, name: str) -> str:
        if _PLAIN.fullmatch(name) and not _RESERVED.fullmatch(name) and alike[name.lower()] == 1:
            return name
        return f"{position}+{re.sub(r'[^A-Za-z0-9]', '_', name)[:_LONGEST_STEM]}"

    return {name: on_disk(position, name) for position, name in enumerate(names)}
