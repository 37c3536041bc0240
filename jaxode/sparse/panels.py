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
# A group's rows all meet the same pivots, so each stores some multipliers that are zero. Their number may grow by up to
# this factor, which trades wasted work against the reads that grouping saves.
_MOST_PADDING = 1.6


class Runs(NamedTuple):
    """Lists of entries of L, each in runs: some single entries, and then some panels.

    Attributes:
        bounds: List i consists of the runs `bounds[i] : bounds[i + 1]`.
        singles: For each run, the positions in L of its single entries.
        panels: For each run, the position in L of the first entry of each of its panels.
    """

    bounds: np.ndarray
    singles: Ragged
    panels: Ragged


def _panel_starts(upper: Ragged) -> list[bool]:
    """Tell for each row of U whether a panel begins there."""
    rows = [upper.row(k) for k in range(len(upper.bounds) - 1)]
    # Row k joins the next if its columns are k + 1, and then exactly those of row k + 1.
    joins_next = [
        len(row) == len(below) + 1 and row[0] == k + 1 and np.array_equal(row[1:], below)
        for k, (row, below) in enumerate(pairwise(rows))
    ]
    joins_next += [False] * PANEL
    return [all(joins_next[k : k + PANEL - 1]) for k in range(len(rows))]


def group_rows(lower: Ragged, upper: Ragged) -> tuple[Ragged, np.ndarray]:
    """Divide the rows into groups, given the patterns of L and U. A group is a single row, or the rows of a panel.

    Returns:
        The pattern of L, padded so that the rows of a group all meet the same pivots before the group; and the bounds
        of the groups, of which group g has the rows `bounds[g] : bounds[g + 1]`.
    """
    starts_panel = _panel_starts(upper)
    upper_lengths = np.diff(upper.bounds)
    rows = [lower.row(i) for i in range(len(starts_panel))]
    bounds = [0]
    while bounds[-1] < len(rows):
        first = bounds[-1]
        stop = first + 1
        if starts_panel[first] and upper_lengths[rows[first]].sum() >= _WORTH_GROUPING:
            earlier_pivots = [row[row < first] for row in rows[first : first + PANEL]]
            shared = reduce(np.union1d, earlier_pivots)
            if PANEL * len(shared) <= _MOST_PADDING * sum(map(len, earlier_pivots)):
                stop = first + PANEL
                rows[first:stop] = [np.append(shared, np.arange(first, i)) for i in range(first, stop)]
        bounds.append(stop)
    return Ragged.joined(rows), np.array(bounds)


def find_runs(lower: Ragged, upper: Ragged, groups: np.ndarray) -> tuple[Runs, Runs]:
    """Divide the entries of L into runs, given the patterns and the groups from `group_rows`.

    Returns:
        For each group, the entries whose pivots all its rows meet, by their positions in its first row; and for each
        row, its remaining entries. A group of one row shares nothing.
    """
    starts_panel = _panel_starts(upper)
    pivots = lower.columns.tolist()
    bounds = lower.bounds.tolist()
    shared = []
    own = []
    for first, stop in pairwise(groups.tolist()):
        shared_count = bounds[first + 1] - bounds[first] if stop - first > 1 else 0
        shared.append(range(bounds[first], bounds[first] + shared_count))
        own += [range(bounds[i] + shared_count, bounds[i + 1]) for i in range(first, stop)]
    return _in_runs(shared, pivots, starts_panel), _in_runs(own, pivots, starts_panel)


def _in_runs(lists: list[range], pivots: list[int], starts_panel: list[bool]) -> Runs:
    """Divide some ranges of positions in L into runs. `pivots` gives the column of each position.

    A row that meets the first pivot of a panel goes on to meet the others, unless its range ends first.
    """
    bounds = [0]
    singles: list[list[int]] = []
    panels: list[list[int]] = []
    for positions in lists:
        position = positions.start
        while position < positions.stop:
            is_panel = starts_panel[pivots[position]] and position + PANEL <= positions.stop
            # A new run begins with each list, and with a single entry that follows a panel.
            if position == positions.start or (not is_panel and panels[-1]):
                singles.append([])
                panels.append([])
            if is_panel:
                panels[-1].append(position)
                position += PANEL
            else:
                singles[-1].append(position)
                position += 1
        bounds.append(len(singles))
    return Runs(bounds=np.array(bounds), singles=Ragged.of(singles), panels=Ragged.of(panels))
