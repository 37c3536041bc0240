"""Lay out sums of different lengths so that a loop takes several at once, which hides the latency of an addition."""

from typing import NamedTuple

import numpy as np

SIDE_BY_SIDE = 4


class Blocks(NamedTuple):
    """Sums of like length, in blocks. The last block is filled up by repeating a sum.

    Attributes:
        rows: The sums in each block.
        lengths: The passes that each block takes.
        terms: For each pass of each block in turn, the position of each sum's term among all the terms.
        is_padding: Which of those lie beyond the end of their sum. They repeat its last term, and must get no weight.
    """

    rows: np.ndarray
    lengths: np.ndarray
    terms: np.ndarray
    is_padding: np.ndarray

    @staticmethod
    def of(lengths: np.ndarray) -> "Blocks":
        """Lay out sums of these lengths, none of them 0, whose terms lie end to end."""
        order = np.argsort(-lengths, kind="stable")
        rows = np.pad(order, (0, -len(order) % SIDE_BY_SIDE), "edge").reshape(-1, SIDE_BY_SIDE)
        longest = lengths[rows[:, 0]]
        owners = np.repeat(rows, longest, axis=0)
        passes = (np.arange(longest.sum()) - np.repeat(np.cumsum(longest) - longest, longest))[:, None]
        terms = (np.cumsum(lengths) - lengths)[owners] + np.minimum(passes, lengths[owners] - 1)
        return Blocks(rows=rows, lengths=longest, terms=terms, is_padding=passes >= lengths[owners])
