"""Properties that hold whatever the format."""

import bz2
import gzip
import lzma
import warnings

import numpy as np
import pytest

from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import WRITERS, zipped

PACKINGS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda content: zipped(**{"a/data": content, "__MACOSX/a/._data": "x", "README.md": "x"}),
]


@pytest.fixture(autouse=True)
def quiet(unexpected_warnings_fail):
    warnings.simplefilter("ignore", NelcWarning)


def random_bits(rng):
    bits = rng.random((2 * rng.integers(2, 12), rng.integers(3, 15))) < rng.uniform(0.2, 0.8)
    return bits.astype(np.uint8)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_random_table_comes_back_packed_turned_or_with_columns_dropped(read, kind):
    rng = np.random.default_rng(0)
    for pack in 2 * PACKINGS:
        bits = random_bits(rng)
        content, gone = pack(WRITERS[kind](bits)), int(rng.integers(2))
        np.testing.assert_array_equal(read(content).bits, bits)
        np.testing.assert_array_equal(read(content, column_axis=1).bits, bits)
        np.testing.assert_array_equal(read(content, transpose=True).bits, bits.T)
        turned = read(content, column_axis=0, drop=gone)
        np.testing.assert_array_equal(turned.bits, np.delete(bits.T, gone, axis=1))
        np.testing.assert_array_equal(read(content, drop="-2:").bits, bits[:, :-2])


@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_or_corrupt_file_gives_data_or_a_nelc_error(read, kind):
    rng, refused = np.random.default_rng(1), 0
    whole = WRITERS[kind](random_bits(rng))
    for trial in range(60):
        content = bytearray(PACKINGS[trial % 5](whole) if trial < 10 else whole)
        # SciPy follows a corrupt type code in a MATLAB file out of bounds, as the manual says.
        if trial % 3 == 0 or whole.startswith(b"MATLAB 5"):
            del content[rng.integers(len(content)) :]
        else:
            for place in rng.integers(len(content), size=rng.integers(1, 4)):
                content[place] = rng.choice([rng.integers(256), *b"\0\t\n\xff"])
        try:
            data = read(bytes(content), transpose=trial % 4 == 0)
        except NelcError:
            refused += 1
        else:
            assert data.bits.dtype == np.uint8 and data.describe()["rows"] > 0
    assert refused > 0
