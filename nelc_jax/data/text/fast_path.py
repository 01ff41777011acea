"""The fast path for text: a block of plain bits, checked and converted as one array."""

from collections.abc import Mapping

import numpy as np

MOST_SPELLINGS = 8
# The codes 0, 1 and 2 stand for the values -1, 0 and 1.
_SEPARATOR, _LINE_END, _BLANK, _OTHER = 3, 4, 5, 6
_FIRST_NON_ASCII = 128


def parse_regular(
    text: str, spellings: Mapping[str, float], separator: str | None, width: int
) -> np.ndarray | None:
    """The int8 values of lines that each hold exactly `width` of the known spellings of bits.

    The separator None stands for blanks, and "" for none at all. Anything else in the text gives
    None, and is left to the cell-by-cell reader, which can explain it.
    """
    if not text.isascii() or not 0 < len(spellings) <= MOST_SPELLINGS:
        return None
    data = text.encode()
    code_of = bytearray([_OTHER]) * 256
    if separator != "":
        code_of[ord(" ")] = code_of[ord("\t")] = _BLANK
    if separator:
        code_of[ord(separator)] = _SEPARATOR
    code_of[ord("\n")] = _LINE_END
    # Each spelling shrinks to one byte, the longest first since "1.0" lies within "-1.0".
    for stand_in, spelling in enumerate(sorted(spellings, key=len)[::-1], _FIRST_NON_ASCII):
        if len(spelling) > 1:
            data = data.replace(spelling.encode(), bytes([stand_in]))
        code_of[stand_in if len(spelling) > 1 else ord(spelling)] = int(spellings[spelling]) + 1
    data = data.translate(code_of)
    if separator is None:
        is_value = np.frombuffer(data, np.uint8) < _SEPARATOR
        if (is_value[1:] & is_value[:-1]).any():
            return None
    if _BLANK in data:
        data = data.translate(None, bytes([_BLANK]))

    length = data.find(_LINE_END) + 1
    # A line may end in one separator more.
    lengths = (2 * width, 2 * width + 1) if separator else (width + 1,)
    if length not in lengths or len(data) % length:
        return None
    grid = np.frombuffer(data, np.int8).reshape(-1, length)
    if (grid[:, -1] != _LINE_END).any() or (separator and (grid[:, 1:-1:2] != _SEPARATOR).any()):
        return None
    values = (grid[:, : 2 * width : 2] if separator else grid[:, :width]) - np.int8(1)
    return values if values.max() <= 1 else None
