"""What MATLAB and HDF5 files hold besides plain matrices."""

import gzip
import struct

import h5py
import numpy as np
import pytest
import scipy.sparse

from nelc_jax.data import load_data
from nelc_jax.errors import NelcError
from tests.data.writers import matlab_v73, save_matlab, saved


def element(kind, content):
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_string(name):
    """A variable of the class `string`, which has no shape and points into the file's end."""
    pointer = saved(save_matlab, p=np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]).T)[128:]
    texts = (element(1, part) for part in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<2I", 17, 0)) + b"".join(texts) + pointer)


def test_a_matlab_object_spoils_nothing_else(read, bits):
    plain = saved(save_matlab, x=bits)
    content = plain[:128] + matlab_string(b"who") + plain[128:]
    np.testing.assert_array_equal(read(content).bits, bits)
    with pytest.raises(NelcError, match=r"who is a MATLAB object.*writetable\(who"):
        read(content, array="who")


def test_matrices_in_structs_and_cells(read, bits):
    trials = np.empty((1, 2), object)
    trials[0] = [bits, scipy.sparse.csc_array(1.0 - bits)]
    worms = np.array([(bits,), (bits[:5],)], [("x", object)])
    content = saved(save_matlab, s={"x": bits, "y": np.arange(24) % 2}, trials=trials, worms=worms)
    with pytest.raises(
        NelcError, match=r"s\.x \(24 x 6\), s\.y \(1 x 24\), trials\{1\}.*worms\(2\)\.x"
    ):
        read(content)
    for name in ("s.x", "s/x", "s"):
        data = read(content, array=name, labels="s.y")
        assert (data.bits.tolist(), data.class_names) == (bits.tolist(), ("0", "1"))
    np.testing.assert_array_equal(read(content, array="trials{2}").bits, 1 - bits)
    assert read(content, array="worms(2).x").rows == 5


@pytest.mark.parametrize("version", [b"MATLAB 7.3 MAT-file", b"MATLAB 7.0 MAT-file"])
def test_matlab_v73_cells_objects_and_empty_matrices(read, bits, version):
    def fill(file):
        def put(name, value, kind, **attributes):
            file[name] = value
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
            return file[name].ref

        cells = [put("#refs#/a", bits.T, "uint8"), put("#refs#/b", 1 - bits.T, "uint8")]
        put("trials", np.array([cells], h5py.ref_dtype).T, "cell")
        words = [
            put(f"#refs#/{word}", np.uint16([[*word.encode()]]).T, "char") for word in ("ox", "cat")
        ]
        put("kinds", np.array([words * 12], h5py.ref_dtype), "cell")
        put("nothing", np.uint64([0, 1]), "double", MATLAB_empty=1)
        put("when", np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]), "datetime", MATLAB_object_decode=3)

    content = matlab_v73(fill, version)
    data = read(content, array="trials{2}", labels="kinds")
    assert (data.bits.tolist(), data.class_names) == ((1 - bits).tolist(), ("cat", "ox"))
    for name, message in (("trials", r"trials\{1\}"), ("nothing", "no rows"), ("when", "object")):
        with pytest.raises(NelcError, match=message):
            read(content, array=name)


@pytest.mark.parametrize("size", [512, 2**16])
def test_hdf5_with_a_user_block(tmp_path, bits, size):
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=size) as file:
        file["x"] = bits
    np.testing.assert_array_equal(load_data(tmp_path / "x.h5").bits, bits)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_an_hdf5_file_that_the_caller_has_open_is_read(tmp_path, bits, mode):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = bits
    with h5py.File(tmp_path / "x.h5", mode) as file:
        np.testing.assert_array_equal(load_data(tmp_path / "x.h5").bits, file["x"])


def test_links_and_views_are_followed_or_refused(tmp_path, bits, read):
    source, view = tmp_path / "source.h5", tmp_path / "view.h5"
    with h5py.File(source, "w") as file:
        file.update({"g/x": bits, "alias": h5py.SoftLink("/g/x"), "g/loop": h5py.SoftLink("/g")})
    layout = h5py.VirtualLayout(bits.shape, "u1")
    layout[:] = h5py.VirtualSource("source.h5", "g/x", bits.shape)
    with h5py.File(view, "w") as file:
        file.create_virtual_dataset("view", layout)
        file["link"] = h5py.ExternalLink("source.h5", "/g/x")
    for path, name in ((source, None), (source, "alias"), (view, "view"), (view, "link")):
        np.testing.assert_array_equal(load_data(path, array=name).bits, bits)
    for name in ("view", "link"):
        with pytest.raises(NelcError, match=r"source\.h5, which was not found"):
            read(gzip.compress(view.read_bytes()), array=name)
    source.unlink()
    for name in ("view", "link"):
        with pytest.raises(NelcError, match=r"source\.h5, which was not found"):
            load_data(view, array=name)


def test_records_and_anndata_in_hdf5(tmp_path, bits):
    sparse = scipy.sparse.csr_array(bits)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["records"] = np.rec.fromarrays(bits.T)
        file.update({f"X/{part}": getattr(sparse, part) for part in ("data", "indices", "indptr")})
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": bits.shape})
    for name in ("records", "X"):
        np.testing.assert_array_equal(load_data(tmp_path / "x.h5", array=name).bits, bits)
