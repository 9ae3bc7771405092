"""The ways to place up to N like firms on L levels, listed in lexicographic order and found again by arithmetic."""

import math

import numpy as np

from ctnpl_sm._typing import Array
from ctnpl_sm.markov.graph import expand_ranges


def n_placements(n_levels: int, most: int) -> int:
    """Count them."""
    return math.comb(most + n_levels, n_levels)


def list_placements(n_levels: int, most: int) -> Array:
    """List them, with a row of counts for each level."""
    counts, room = np.empty((0, 1), dtype=np.int64), np.array([most])
    for _ in range(n_levels):
        parent, count = expand_ranges(0 * room, room + 1)
        counts, room = np.vstack([counts[:, parent], count]), room[parent] - count
    return counts


def rank(counts: Array, most: int) -> Array:
    """Give each placement's position in that list."""
    position, room = np.zeros(counts.shape[1], dtype=np.int64), np.full(counts.shape[1], most)
    for level, count in enumerate(counts):
        ways = np.array([n_placements(len(counts) - level, firms) for firms in range(most + 1)])
        position += ways[room] - ways[room - count]
        room -= count
    return position
