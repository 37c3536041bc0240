"""Find the dense parts of sparse factors, where elimination can work on several rows and pivots at once.

A *panel* is some consecutive rows of U that have the same columns beyond the last of them. Taking a panel from a row
at once saves loads and stores of the row. Taking it from a *group* of rows at once saves reading the panel again,
which in a large system has left the cache.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxode.sparse.pattern import Ragged

PANEL = 4  # The rows in a panel, and in a group. Their 16 multipliers stay in registers.
_WORTH_GROUPING = 200  # Updates to a row. With fewer, the loops cost more than the cache's misses.
_MOST_PADDING = 1.6  # A group's rows all meet the same pivots, so each stores some multipliers that are zero.


class Runs(NamedTuple):
    """Lists of entries of L, each in runs: some single entries, and then some panels.

    Attributes:
        bounds: The runs of each list.
        singles: For each run, the positions in L of its single entries.
        panels: Those of the first entry of each of its panels.
    """

    bounds: np.ndarray
    singles: Ragged
    panels: Ragged


def _panel_starts(upper: Ragged) -> list[bool]:
    """Tell for each row of U whether a panel begins there."""
    rows = [upper.row(k) for k in range(len(upper.bounds) - 1)]
    continues = [
        len(row) == len(below) + 1 and row[0] == k + 1 and np.array_equal(row[1:], below)
        for k, (row, below) in enumerate(pairwise(rows))
    ] + [False] * PANEL
    return [all(continues[k : k + PANEL - 1]) for k in range(len(rows))]


def group_rows(lower: Ragged, upper: Ragged) -> tuple[Ragged, np.ndarray]:
    """Return the pattern of L with its padding, and the bounds of the groups. Most are single rows."""
    opens = _panel_starts(upper)
    lengths = np.diff(upper.bounds)
    rows = [lower.row(i) for i in range(len(opens))]
    bounds = [0]
    while (first := bounds[-1]) < len(rows):
        bounds.append(first + 1)
        if not opens[first] or lengths[rows[first]].sum() < _WORTH_GROUPING:
            continue
        own = [row[row < first] for row in rows[first : first + PANEL]]
        shared = reduce(np.union1d, own)
        if PANEL * len(shared) <= _MOST_PADDING * sum(map(len, own)):
            rows[first : first + PANEL] = [np.append(shared, np.arange(first, first + a)) for a in range(PANEL)]
            bounds[-1] = first + PANEL
    return Ragged.joined(rows), np.array(bounds)


def find_runs(lower: Ragged, upper: Ragged, groups: np.ndarray) -> tuple[Runs, Runs]:
    """For each group, list the entries that its rows share, as those of its first row; and for each row, its others."""
    opens = _panel_starts(upper)
    pivots = lower.columns.tolist()
    bounds = lower.bounds.tolist()
    shared = []
    own = []
    for first, stop in pairwise(groups.tolist()):
        length = bounds[first + 1] - bounds[first] if stop - first > 1 else 0
        shared.append(range(bounds[first], bounds[first] + length))
        own += [range(bounds[i] + length, bounds[i + 1]) for i in range(first, stop)]
    return _in_runs(shared, pivots, opens), _in_runs(own, pivots, opens)


def _in_runs(lists: list[range], pivots: list[int], opens: list[bool]) -> Runs:
    """A row that meets the first pivot of a panel goes on to the others, unless it ends first."""
    bounds = [0]
    singles: list[list[int]] = []
    panels: list[list[int]] = []
    for steps in lists:
        step = steps.start
        while step < steps.stop:
            is_panel = opens[pivots[step]] and step + PANEL <= steps.stop
            if len(singles) == bounds[-1] or not is_panel and panels[-1]:
                singles.append([])
                panels.append([])
            (panels if is_panel else singles)[-1].append(step)
            step += PANEL if is_panel else 1
        bounds.append(len(singles))
    return Runs(bounds=np.array(bounds), singles=Ragged.of(singles), panels=Ragged.of(panels))
