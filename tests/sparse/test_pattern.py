"""Ragged lists, patterns and their colours, and the layout of sums in blocks."""

import numpy as np
import pytest

from jaxode.sparse.blocks import SIDE_BY_SIDE, Blocks
from jaxode.sparse.pattern import Pattern, Ragged

MATRIX = np.random.default_rng(0).random((30, 30)) < 0.1


def as_lists(ragged):
    return [ragged.row(i).tolist() for i in range(len(ragged.bounds) - 1)]


def test_ragged_lists_keep_their_items_and_their_empty_rows():
    lists = [[3, 1], [], [2]]
    assert as_lists(Ragged.of(lists)) == lists
    assert as_lists(Ragged.joined([np.array(row, int) for row in lists])) == lists
    assert as_lists(Ragged.of([])) == []
    assert as_lists(Ragged.by_label(np.array([2, 0, 2]))) == [[1], [], [0, 2]]


def test_a_pattern_lists_the_non_zeros_row_by_row():
    pattern = Pattern.of(MATRIX)
    assert pattern.count == MATRIX.sum()
    np.testing.assert_array_equal(pattern.entries, np.nonzero(MATRIX))
    np.testing.assert_array_equal(pattern.matrix.toarray(), MATRIX)
    np.testing.assert_array_equal(pattern.transposed.entries, np.nonzero(MATRIX.T))
    np.testing.assert_array_equal(pattern.including(-np.eye(30)).entries, np.nonzero(MATRIX + np.eye(30)))


def test_a_dense_pattern_has_every_entry_and_a_colour_for_each_column():
    dense = Pattern(size=3, sparse=None)
    np.testing.assert_array_equal(dense.entries, np.nonzero(np.ones((3, 3))))
    assert dense.count == 9 and dense.colours.tolist() == [0, 1, 2]
    assert dense.transposed is dense and dense.including(np.eye(3)) is dense


def test_no_row_has_two_entries_of_one_colour():
    colours = Pattern.of(MATRIX).colours
    assert all(len(set(colours[row])) == row.sum() for row in MATRIX)
    assert colours.max() < 15


@pytest.mark.parametrize("half_width", [0, 1, 40])
def test_a_band_needs_as_many_colours_as_it_is_wide(half_width):
    band = abs(np.subtract.outer(np.arange(100), np.arange(100))) <= half_width
    assert Pattern.of(band).colours.max() + 1 == 2 * half_width + 1


@pytest.mark.parametrize("lengths", [[1], [1, 3], [2, 2, 2, 2], [5, 1, 9, 2, 2, 7, 1, 4, 3]])
def test_blocks_add_each_term_to_its_own_sum_once(lengths):
    terms = 2 ** np.arange(sum(lengths))  # A total shows which terms it has had.
    expected = np.array([part.sum() for part in np.split(terms, np.cumsum(lengths)[:-1])])
    blocks = Blocks.of(np.array(lengths))
    added = np.where(blocks.is_padding, 0, terms[blocks.terms])
    totals = [passes.sum(axis=0) for passes in np.split(added, np.cumsum(blocks.lengths)[:-1])]
    np.testing.assert_array_equal(totals, expected[blocks.rows])
    assert set(blocks.rows.flat) == set(range(len(lengths)))
    assert blocks.lengths.tolist() == sorted(lengths, reverse=True)[::SIDE_BY_SIDE]
