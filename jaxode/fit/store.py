"""Keep the finished starts of a fit in a file, so that it can be resumed.

The file is JSON Lines. Its first line gives the format, its version, and the names and bounds of the parameters. Each
later line is one finished start. Lines are only ever added; one that was cut short is skipped, and its start run again.
"""

import json
import os
from pathlib import Path

import numpy as np

from jaxode.fit.outcomes import Ending, Outcome
from jaxode.fit.parameters import Space

FORMAT = "jaxode fit"
VERSION = 1
_LONGEST_HEADER = 2**24  # The most bytes that are read of the first line, since the file may not be a store at all.
_SAME_START = 1e-9  # The relative difference within which a stored start counts as the same as this fit's.


class FitStore:
    """The file of one fit. It is made if it does not exist.

    Args:
        path: The file's path.
        space: The fit's parameters.
        starts: The values that the starts set out from, of shape (starts, parameters).
    """

    def __init__(self, path: str | os.PathLike[str], space: Space, starts: np.ndarray) -> None:
        self.path = Path(path).expanduser()
        self.space = space
        self.starts = starts
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"store must name a file; {str(self.path)!r} is not one.")
        header = {
            "format": FORMAT,
            "version": VERSION,
            "names": space.names,
            "bounds": [[repr(float(x)) for x in ends] for ends in (space.low, space.high)],
            "log": space.is_log.tolist(),
        }
        if self.path.exists() and self.path.stat().st_size:
            self._check_header(header)
        else:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._append(json.dumps(header))

    def _check_header(self, header: dict[str, object]) -> None:
        """Refuse an existing file whose first line is not this fit's header."""
        with self.path.open("rb") as file:
            found = _parsed(file.readline(_LONGEST_HEADER))
        if found.get("format") != FORMAT or "version" not in found:
            raise ValueError(f"{str(self.path)!r} is not the store of a fit, and is left as it is. Give a new path.")
        if found.get("version") != VERSION:
            raise ValueError(
                f"The store {str(self.path)!r} is from a later jaxode: its version is {found['version']!r}."
            )
        if found != header:
            raise self.mismatch("other parameters, bounds or scales")

    def mismatch(self, what: str) -> ValueError:
        """Return the error for a store that holds another fit."""
        return ValueError(f"The store {str(self.path)!r} holds a fit with {what}. Give a new path, or delete it.")

    def _append(self, line: str) -> None:
        """Add a line. The newline comes first, so that a line which was cut short does not spoil the next."""
        with self.path.open("ab") as file:
            file.write((b"\n" if file.tell() else b"") + line.encode())

    def read(self) -> dict[int, Ending]:
        """Return the endings that the file holds of this fit's starts, by number. Skip lines that are damaged."""
        endings = {}
        for record in map(_parsed, self.path.read_bytes().splitlines()[1:]):
            try:
                number = int(record["start"])
                first = np.array(record["from"], float)
                last = np.array(record["to"], float)
                outcome = Outcome[record["outcome"]]
                status = int(record["status"])
                iterations = int(record["iterations"])
                objective = np.inf if record["objective"] is None else float(record["objective"])
            except (KeyError, TypeError, ValueError):
                continue
            if not 0 <= number < len(self.starts) or not first.shape == last.shape == self.starts.shape[1:]:
                continue
            if not np.allclose(first, self.starts[number], rtol=_SAME_START, atol=0):
                raise self.mismatch("other starts, as from another seed")
            endings[number] = Ending(
                start=number,
                variables=self.space.variables(last),
                objective=objective,
                outcome=outcome,
                status=status,
                iterations=iterations,
            )
        return endings

    def write(self, ending: Ending) -> None:
        """Add a finished start."""
        record = {
            "start": ending.start,
            "from": self.starts[ending.start].tolist(),
            "to": self.space.host_values(ending.variables).tolist(),
            "objective": ending.objective if np.isfinite(ending.objective) else None,
            "outcome": ending.outcome.name,
            "status": ending.status,
            "iterations": ending.iterations,
        }
        self._append(json.dumps(record))


def _parsed(line: bytes) -> dict:
    """Return the JSON object on a line, or an empty dict if the line holds anything else."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
