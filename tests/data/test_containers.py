import gzip
import itertools
import pickle
import struct
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from nelc_jax.data import load_data
from nelc_jax.errors import NelcError
from tests.data.writers import ARRAY_WRITERS as WRITERS
from tests.data.writers import save_hdf5, save_matlab, saved


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_cut_short_are_refused(read, bits, kind, pack):
    content = pack(WRITERS[kind](bits))
    for length in np.linspace(20, len(content) - 1, 12, dtype=int):
        with pytest.raises(NelcError, match=r"damaged or cut short|no arrays"):
            read(content[:length])


@pytest.mark.parametrize("kind", WRITERS)
def test_addresses_beyond_any_file_are_damage(read, bits, kind):
    """The system refuses to seek there, which says nothing against the disk."""
    content = WRITERS[kind](bits)
    places = {*range(8, 136, 4), *range(len(content) - 32, len(content) - 4, 2)}
    for place, address in itertools.product(sorted(places), (b"\x7f" * 8, b"\xff" * 8)):
        try:
            with warnings.catch_warnings(action="ignore"):
                read(content[:place] + address + content[place + 8 :])
        except NelcError as error:
            assert "it cannot be read" not in str(error)


@pytest.mark.parametrize("save", [np.savez, save_matlab, save_hdf5])
def test_several_arrays(read, bits, save):
    content = saved(save, x=bits, y=np.arange(24) % 3)
    with pytest.raises(NelcError, match=r"--array NAME.*x \(24 x 6\), y \("):
        read(content)
    with pytest.raises(NelcError, match="no array 'z'"):
        read(content, array="z")
    with pytest.raises(NelcError, match="neither an array nor a file"):
        read(content, labels="z")
    np.testing.assert_array_equal(read(content, array="x").bits, bits)
    assert read(content, labels="y").labels.tolist() == [0, 1, 2] * 8


def test_matlab_logicals_and_text_labels(read):
    kinds = np.array(["ox", "cat"], object)
    content = saved(save_matlab, x=np.eye(2, dtype=bool), cells=kinds, chars=kinds.astype(str))
    for name in ("cells", "chars"):
        data = read(content, array="x", labels=name)
        assert (data.convention, data.class_names) == ("boolean", ("cat", "ox"))
        assert data.labels.tolist() == [1, 0]


def test_matlab_v73_is_transposed_back(tmp_path, bits):
    path = tmp_path / "new.mat"
    sparse = scipy.sparse.csc_array(bits)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["dense"] = bits.T
        file["dense"].attrs["MATLAB_class"] = np.bytes_("logical")
        file["kind"] = np.array([[ord("a"), ord("b")] * 12], np.uint16)
        file["kind"].attrs["MATLAB_class"] = np.bytes_("char")
        group = file.create_group("sparse")
        group.attrs["MATLAB_sparse"] = np.uint64(len(bits))
        group.update(data=sparse.data, ir=sparse.indices, jc=sparse.indptr)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    dense = load_data(path, array="dense", labels="kind")
    assert (dense.convention, dense.class_names) == ("boolean", ("a", "b"))
    np.testing.assert_array_equal(dense.bits, bits)
    np.testing.assert_array_equal(load_data(path, array="sparse").bits, bits)


def test_hdf5_without_h5py_names_the_extra(read, bits, monkeypatch):
    content = WRITERS["hdf5"](bits)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(NelcError, match="the hdf5 extra"):
        read(content)


def test_nothing_is_unpickled(read, bits):
    objects = bits.astype(object)
    for content in (pickle.dumps(bits), saved(np.save, objects), saved(np.savez, x=objects)):
        with pytest.raises(NelcError, match="pickle"):
            read(content)


def test_a_huge_header_is_refused_before_reading(read):
    with pytest.raises(NelcError, match="over the limit"):
        read(struct.pack(">4B2I", 0, 0, 8, 2, 2**31, 784))


def test_paths_that_are_not_data(tmp_path):
    with pytest.raises(NelcError, match=r"no such file.*mnist-012"):
        load_data("mnist-013")
    with pytest.raises(NelcError, match="folder"):
        load_data(tmp_path)
    (tmp_path / "table.npy").write_bytes(b"\0NUMPY\1\0")
    with pytest.raises(NelcError, match="damaged"):
        load_data(tmp_path / "table.npy")


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("stem", ["pixel", "细胞"])
def test_a_record_array_with_many_fields(read, stem):
    bits, names = np.eye(784, dtype=np.uint8)[:3], tuple(f"{stem}{at}" for at in range(784))
    data = read(saved(np.save, np.rec.fromarrays(bits.T, names=names)), transpose=False)
    assert (data.bits.tolist(), data.column_names) == (bits.tolist(), names)
