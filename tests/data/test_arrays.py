import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from nelc_jax.data import load_data
from nelc_jax.data.dataset import to_convention
from nelc_jax.errors import NelcError, NelcWarning


@pytest.mark.parametrize(
    "wrap",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        jnp.asarray,
        lambda bits: jnp.asarray(bits, jnp.bfloat16),
        lambda bits: bits.astype(">f4"),
        lambda bits: bits.astype(bool).astype(str),
        lambda bits: np.rec.fromarrays(bits.T),
        lambda bits: np.ma.array(np.rec.fromarrays(bits.T)),
        lambda bits: pd.DataFrame(bits).astype({0: bool, 1: "float32", 2: "category", 3: str}),
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        pd.DataFrame,
        lambda bits: pd.DataFrame(bits).astype("Int64"),
    ],
)
def test_objects_in_memory(bits, wrap):
    data = load_data(wrap(bits))
    assert data.bits.dtype == np.uint8
    np.testing.assert_array_equal(data.bits, bits)
    assert data.digest == load_data(bits).digest


@pytest.mark.parametrize("convention", ["binary", "spin", "boolean"])
def test_values_come_back_in_their_convention(bits, convention):
    values = to_convention(bits, convention)
    data = load_data(values)
    assert data.convention == convention
    assert not np.shares_memory(data.bits, values)
    np.testing.assert_array_equal(data.bits, bits)


def test_shapes(bits):
    assert load_data(bits.reshape(24, 2, 3)).image_shape == (2, 3)
    assert load_data(bits.reshape(24, 1, 3, 2)).image_shape == (3, 2)
    assert load_data(bits, image_shape=[3, 2]).image_shape == (3, 2)
    assert load_data([0, 1, 1]).bits.tolist() == [[0], [1], [1]]


@pytest.mark.parametrize("scale", [1, 255])
def test_grey_levels_are_cut_at_half_with_a_warning(scale):
    grey = np.random.default_rng(0).integers(0, 256, (3000, 100))
    grey[:2800] = 0  # The scale shows only after the first block.
    with pytest.warns(NelcWarning, match="grey levels"):
        data = load_data(grey / scale)
    np.testing.assert_array_equal(data.bits, grey > 127)


def test_a_short_float_is_cut_alike_beside_any_column():
    frame = pd.DataFrame({"a": np.float32([0.1, 0, 0.2]), "b": [True, False, True]})
    for table in (frame, frame.astype({"b": float}), frame[["a"]]):
        assert load_data(table, threshold=0.1).bits[:, 0].tolist() == [0, 0, 1]


def test_a_given_threshold_accepts_any_numbers():
    assert load_data([[0, 1, 2], [-3, 900, 0]], threshold=0).bits.tolist() == [[0, 1, 1], [0, 1, 0]]


@pytest.mark.parametrize("stray", [2, 0.5, 255, -9, 999])
def test_a_stray_value_is_not_a_grey_level(bits, stray):
    values = bits.astype(float)
    values[3, 4] = stray
    with pytest.raises(NelcError, match=f"row 4, column 5: {stray} is not 0/1"):
        load_data(values)


def test_counts_and_forgotten_columns_are_not_grey_levels(bits):
    rng = np.random.default_rng(0)
    with pytest.raises(NelcError, match="--threshold"):
        load_data(rng.integers(0, 3, (50, 6)))
    with pytest.raises(NelcError, match="--threshold"):
        load_data(np.where(rng.random(bits.shape) < 0.2, 255, bits))
    with pytest.raises(NelcError, match="--drop 0"):
        load_data(np.column_stack([np.arange(24) * 10, bits]))
    labelled_pixels = np.column_stack([np.arange(80) % 10, rng.integers(0, 256, (80, 64))])
    with pytest.raises(NelcError, match="--labels 0"):
        load_data(labelled_pixels)
    with pytest.warns(NelcWarning, match="grey levels"):
        assert load_data(labelled_pixels, labels=0).columns == 64


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([], {}, "no rows"),
        (None, {}, "not a single NoneType"),
        ([[0, 1], [1]], {}, "row 2 has 1 values"),
        ([[0, np.inf]], {}, "infinite"),
        (pd.DataFrame({"a": [1], "kind": ["cat"]}), {}, "--labels kind"),
        ([[0, -1, 1]], {}, "not a mix"),
        ([[1j]], {}, "complex"),
        ([[0, 1]], {"threshold": np.nan}, "finite number"),
        ([[0, 1]], {"image_shape": (-1, -2)}, "height and a width"),
        ([[0, 1]], {"array": "x"}, "no named arrays"),
        (np.broadcast_to(0, (10**7, 10**4)), {}, "over the limit of 4,294,967,296"),
        (scipy.sparse.coo_array((2, 10**9)), {}, "over the limit of 1,000,000"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(NelcError, match=message):
        load_data(source, **options)
