"""Small files in every format that is read, made without the package; and a way back."""

import io
import struct
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import scipy.io
import scipy.sparse

VCF_HEADER = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"


def symbols(data):
    return [
        [
            None if code == 255 else column[code]
            for code, column in zip(row, data.categories, strict=True)
        ]
        for row in data.bits
    ]


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def save_hdf5(file, **arrays):
    with h5py.File(file, "w") as hdf5:
        hdf5.update(arrays)


def save_matlab(file, compressed=False, **arrays):
    scipy.io.savemat(file, arrays, do_compression=compressed)


def matlab_v73(fill, version=b"MATLAB 7.3 MAT-file"):
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as hdf5:
        fill(hdf5)
    return version + file.getvalue()[len(version) :]


def idx(array):
    return struct.pack(f">4B{array.ndim}I", 0, 0, 8, array.ndim, *array.shape) + array.tobytes()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows).encode()


def vcf(*sites, people=None):
    """Each site is "ID REF ALT call call ...". Its position follows the ID after @, or counts."""
    sites = [site.split() for site in sites]
    people = people or [f"p{person}" for person in range(len(sites[0]) - 3)]
    lines = []
    for at, (name, ref, alt, *calls) in enumerate(sites, 1):
        name, _, position = name.partition("@")
        lines.append(["7", position or at, name, ref, alt, ".", "PASS", ".", "GT", *calls])
    return VCF_HEADER.encode() + text([people, *lines], "\t")


def _phased(bits):
    pairs = bits.T.reshape(bits.shape[1], -1, 2)
    return vcf(*(". A C " + " ".join(f"{a}|{b}" for a, b in site) for site in pairs))


def _sequences(bits):
    return ["".join("-A"[bit] for bit in row) for row in bits]


def _stockholm(bits):
    halves = np.array_split(bits, min(2, bits.shape[1]), axis=1)
    blocks = (text(enumerate(_sequences(half)), " ") + b"\n" for half in halves)
    return b"# STOCKHOLM 1.0\n" + b"".join(blocks) + b"//\n"


def _named(bits):
    return pd.DataFrame(bits).add_prefix("x")


# Each takes bits with an even number of rows.
ARRAY_WRITERS = {
    "npy": lambda bits: saved(np.save, bits),
    "npy by columns": lambda bits: saved(np.save, np.asfortranarray(bits, float)),
    "npz": lambda bits: saved(np.savez_compressed, x=bits),
    "sparse npz": lambda bits: saved(scipy.sparse.save_npz, scipy.sparse.csr_array(bits)),
    "idx": idx,
    "mat": lambda bits: saved(save_matlab, x=bits),
    "sparse mat": lambda bits: saved(save_matlab, x=scipy.sparse.csc_array(bits * 1.0)),
    "hdf5": lambda bits: saved(save_hdf5, x=bits),
}
WRITERS = ARRAY_WRITERS | {
    "records": lambda bits: saved(np.save, np.rec.fromarrays(bits.T)),
    "struct": lambda bits: saved(save_matlab, s={"x": bits, "dt": 0.02, "who": "me"}),
    "compressed struct": lambda bits: saved(save_matlab, True, s={"a": {"x": bits}}),
    "v7.3": lambda bits: matlab_v73(lambda file: file.update({"s/x": bits.T})),
    "csv": lambda bits: _named(bits).to_csv(index=False).encode(),
    "words": lambda bits: _named(np.array(["no", "yes"])[bits]).to_csv(sep=";").encode(),
    "excel": lambda bits: workbook(data=[list(_named(bits)), *bits.tolist()]),
    "parquet": lambda bits: _named(bits).to_parquet(),
    "fasta": lambda bits: text((f">s{at}\n{row}",) for at, row in enumerate(_sequences(bits))),
    "a3m": lambda bits: text(
        (f">s\n{'t' * (at % 3)}{row}",) for at, row in enumerate(_sequences(bits))
    ),
    "stockholm": _stockholm,
    "vcf": _phased,
}
