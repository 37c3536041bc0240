"""Lay out sums of different lengths so that a loop takes several at once, which hides the latency of an addition."""

from typing import NamedTuple

import numpy as np

SIDE_BY_SIDE = 4  # The sums in a block. More would hide more latency, but need more registers and more padding.


class Blocks(NamedTuple):
    """Sums of like length, in blocks of `SIDE_BY_SIDE`. The last block is filled up by repeating a sum.

    A loop over one block adds a term to each of its sums in every pass. For sums of lengths (1, 3), whose terms are
    numbered 0 and 1, 2, 3, there is one block: `rows` is [[1, 0, 0, 0]], `lengths` is [3], and `terms` is
    [[1, 0, 0, 0], [2, 0, 0, 0], [3, 0, 0, 0]], in which the zeros after the first pass are padding.

    Attributes:
        rows: The numbers of the sums in each block, of shape (blocks, SIDE_BY_SIDE).
        lengths: The passes that each block takes, of shape (blocks,).
        terms: For each pass of each block in turn, the position of each sum's term among all the terms. Its shape is
            (lengths.sum(), SIDE_BY_SIDE).
        is_padding: Which entries of `terms` lie beyond the end of their sum. They repeat its last term, and must get
            no weight.
    """

    rows: np.ndarray
    lengths: np.ndarray
    terms: np.ndarray
    is_padding: np.ndarray

    @staticmethod
    def of(lengths: np.ndarray) -> "Blocks":
        """Lay out sums of these lengths, none of them 0, whose terms lie end to end."""
        longest_first = np.argsort(-lengths, kind="stable")
        missing = -len(lengths) % SIDE_BY_SIDE
        rows = np.pad(longest_first, (0, missing), "edge").reshape(-1, SIDE_BY_SIDE)
        block_lengths = lengths[rows[:, 0]]
        block_starts = np.cumsum(block_lengths) - block_lengths

        # These have a row for each pass of each block.
        sums = np.repeat(rows, block_lengths, axis=0)
        pass_in_block = (np.arange(block_lengths.sum()) - np.repeat(block_starts, block_lengths))[:, None]

        first_terms = np.cumsum(lengths) - lengths
        terms = first_terms[sums] + np.minimum(pass_in_block, lengths[sums] - 1)
        return Blocks(rows=rows, lengths=block_lengths, terms=terms, is_padding=pass_in_block >= lengths[sums])
