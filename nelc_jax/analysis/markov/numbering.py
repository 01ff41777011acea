"""An order of the states that follows from the chain alone, to break ties the same way always."""

import numpy as np


def _scramble(words: np.ndarray) -> np.ndarray:
    """A hash of 64-bit words, whose sums are exact in any order."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return words


def intrinsic_order(log_matrix: np.ndarray) -> np.ndarray:
    """States are told apart by their steps, then by where those lead, and so on.

    What still ties is, but for contrived regular graphs, a symmetry of the chain. Then any one
    state may be singled out, and the others are told apart by how they stand to it.
    """
    size = len(log_matrix)
    sources, targets = np.nonzero(np.isfinite(log_matrix))
    steps = _scramble((log_matrix[sources, targets] + 0.0).view(np.uint64))
    ranks, distinct = np.zeros(size, np.uint64), 1
    while distinct < size:
        marks = _scramble(ranks)
        outgoing, incoming = np.zeros((2, size), np.uint64)
        np.add.at(outgoing, sources, _scramble(steps + marks[targets]))
        np.add.at(incoming, targets, _scramble(steps + marks[sources]))
        seen = _scramble(_scramble(marks + outgoing) + incoming)
        _, refined, counts = np.unique(seen, return_inverse=True, return_counts=True)
        if len(counts) <= distinct:
            refined[(refined == counts.argmax()).argmax()] = size
        ranks, distinct = refined.astype(np.uint64), max(len(counts), distinct + 1)
    return np.argsort(ranks, kind="stable")
