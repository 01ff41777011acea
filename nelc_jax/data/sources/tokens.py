"""The fast path for text: the cells of a whole block of lines, found and numbered as arrays."""

from functools import reduce

import numpy as np

from nelc_jax.data.grid import looked_up, occurs

_WORD, _LONGEST_KEY, _SLOT_BITS = 8, 64, 12
_MOSTLY_SINGLE = 2.3  # Bytes for each cell and its gap.
_MIXER, _UNUSED = np.uint64(0x9E3779B97F4A7C15), np.uint64(2**64 - 1)  # No text has such bytes.
# For each part of a key and each length of a cell, which bytes belong to the cell.
_MASKS = (255 * np.tri(_LONGEST_KEY + 1, _LONGEST_KEY, -1, np.uint8)).view(np.uint64).T.copy()


def tokenized(text: str, separator: str | None) -> tuple[np.ndarray, list[str] | None] | None:
    """Each cell's index among some words, as written; None if the lines differ in their cells.

    The separator None stands for any run of spaces and tabs. Runs of bits come as themselves.
    """
    data = text.encode()
    chars, length = np.frombuffer(data, np.uint8), data.find(b"\n")
    is_end = chars == ord("\n")
    line_ends = np.flatnonzero(is_end)
    are_alike = len(data) == len(line_ends) * (length + 1) and is_end[length :: length + 1].all()
    if are_alike and length > 1 and np.count_nonzero(chars | 1 != ord("1")) == len(line_ends):
        return np.ndarray((len(line_ends), 1), f"S{length}", data, 0, (length + 1, 0)), None
    is_gap = is_end | (chars == ord(separator or " "))
    if separator is None and "\t" in text:
        is_gap |= chars == ord("\t")
    if '"' in text:
        is_gap &= ~np.logical_xor.accumulate(chars == ord('"'))
    follows = np.concatenate([[True], is_gap[:-1]])  # Of each byte: whether a gap is before it.
    ends = np.flatnonzero(is_gap if separator else is_gap & ~follows)
    width, extra = divmod(len(ends), len(line_ends))
    cells_so_far = np.searchsorted(ends, line_ends, "right")
    if extra or not width or (cells_so_far != width * np.arange(1, len(line_ends) + 1)).any():
        return None
    if len(data) > _MOSTLY_SINGLE * len(ends):
        starts = np.r_[0, ends[:-1] + 1] if separator else np.flatnonzero(follows & ~is_gap)
        index, words = _numbered(data, starts, ends)
        return index.reshape(-1, width), words
    # A cell of one byte is its own number. Empty ones get that of a line end, and longer ones 0.
    own = chars * (follows & ~is_gap).view(np.uint8) + ord("\n") * is_gap.view(np.uint8)
    index = np.insert(own, 0, ord("\n")).take(ends)
    is_used, longer = occurs(index, 256), np.flatnonzero(index == 0)
    words = [chr(byte).strip("\n\0") for byte in np.flatnonzero(is_used)]
    index = looked_up(np.uint8(np.cumsum(is_used) - 1), index)
    if len(longer):
        starts = np.flatnonzero(follows[:-1] & ~(is_gap[:-1] | is_gap[1:]))
        numbers, more = _numbered(data, starts, ends.take(longer))
        index = index.astype(np.min_scalar_type(len(words) + len(more)))
        index[longer], words = numbers.astype(index.dtype) + len(words), words + more
    return index.reshape(-1, width), words


def _numbered(data: bytes, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Through a hash table of the cells' bytes. A cell that finds no room is a word of its own."""
    lengths = ends - starts
    size = min(-(-int(lengths.max()) // _WORD) * _WORD, _LONGEST_KEY)
    # The eight bytes from each place on.
    windows = np.ndarray(len(data) + size, np.uint64, data + bytes(size + _WORD), strides=1)
    keys = [
        windows[at:][starts] & _MASKS[at // _WORD].take(lengths, mode="clip")
        for at in range(0, size, _WORD)
    ]
    hashes = reduce(lambda mixed, key: (mixed + key) * _MIXER, keys[1:], keys[0] * _MIXER)
    hashes >>= np.uint64(64 - _SLOT_BITS)
    slots, table = hashes.view(np.intp), np.full((len(keys), 2**_SLOT_BITS), _UNUSED)
    is_homeless = lengths > size
    for part, key in zip(table, keys, strict=True):
        part[slots] = key
        is_homeless |= part.take(slots) != key
    is_used, homeless = table[0] != _UNUSED, np.flatnonzero(is_homeless)
    words = table.T[is_used].view(f"S{size}").ravel().tolist()
    index = (np.cumsum(is_used) - 1).astype(np.min_scalar_type(len(words) + len(homeless)))[slots]
    index[homeless] = np.arange(len(words), len(words) + len(homeless))
    spans = zip(starts[homeless].tolist(), ends[homeless].tolist(), strict=True)
    words += [data[start:end] for start, end in spans]
    return index, [word.decode(errors="ignore") for word in words]
