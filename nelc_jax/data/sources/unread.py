"""Formats that are recognised and not read, each with the line that exports its table."""

import re

from nelc_jax.data.notes import fault, source_name
from nelc_jax.data.options import Options
from nelc_jax.data.sources.opening import Entry, File, Format

_PANDAS = 'pandas.read_{}("FILE").to_csv("table.csv", index=False)'
_OFFICE = "Save it as .xlsx, or run: soffice --headless --convert-to xlsx FILE"
_ALIGNMENT = "Convert it with HMMER: esl-reformat afa FILE > alignment.fasta"
# The pattern of its first bytes, what it is, and what to do.
_UNREAD = (
    (
        rb"\x80[\x02-\x05]",
        "a pickle, which could run code and is never opened",
        'If you trust it: numpy.save("table.npy", pandas.read_pickle("FILE"))',
    ),
    (
        rb"RD[XAB][23]\r?\n",
        "R data (.rda or .RData)",
        'In R: name <- load("FILE"); write.csv(get(name[1]), "table.csv")',
    ),
    (rb"X\n\0\0", "R data (.rds)", 'In R: write.csv(readRDS("FILE"), "table.csv")'),
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or encrypted Excel file", _OFFICE),
    (
        rb"(?s)(ARROW1|FEA1).*\0",
        "an Arrow or Feather file",
        f"In Python: {_PANDAS.format('feather')}",
    ),
    (
        rb"<stata_dta>|[q-s][\x01\x02]\x01\0",
        "a Stata file",
        f"In Python: {_PANDAS.format('stata')}",
    ),
    (rb"\$FL[23]@", "an SPSS file", f"In Python: {_PANDAS.format('spss')}"),
    (
        rb"SQLite format 3\0",
        "an SQLite database",
        'Run: sqlite3 -header -csv FILE "select * from NAME" > table.csv',
    ),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "Make it HDF5: nccopy -k nc4 FILE table.h5"),
    (
        rb"%%MatrixMarket",
        "a Matrix Market file",
        'In Python: scipy.sparse.save_npz("table.npz", scipy.io.mmread("FILE"))',
    ),
    (rb"BCF\x02", "a BCF file", "Run: bcftools view FILE -Oz -o genotypes.vcf.gz"),
    (rb"l\x1b[\0\x01]", "a PLINK .bed file", "Run: plink2 --bfile STEM --export vcf"),
    (rb"l\x1b[\x02-\x21]", "a PLINK .pgen file", "Run: plink2 --pfile STEM --export vcf"),
    (rb"(CLUSTAL|MUSCLE) [^,;\t\n]*\n\s*\n", "a Clustal alignment", _ALIGNMENT),
    (rb".*([Aa]lignment|ClustalW).*\n\s*\n\S+ +[-A-Za-z]{10}", "a Clustal alignment", _ALIGNMENT),
    (rb" *\d+ +\d+ *\r?\n(\S+ +|.{10})[-.?A-Za-z]{10}", "a PHYLIP alignment", _ALIGNMENT),
    (
        rb"#NEXUS",
        "a NEXUS alignment",
        'With Biopython: AlignIO.convert("FILE", "nexus", "alignment.fasta", "fasta")',
    ),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", "Unpack it: zstd -d FILE"),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", "Unpack it: 7z x FILE"),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", "Unpack it: tar -xf FILE"),
)
# By the end of a member's name.
_UNREAD_ZIPS = (
    ("META-INF/manifest.xml", "an OpenDocument file", _OFFICE),
    ("xl/workbook.bin", "a binary Excel file (.xlsb)", _OFFICE),
    (
        "/data.pkl",
        "a PyTorch pickle, which could run code and is never opened",
        'In Python: numpy.save("table.npy", torch.load("FILE").numpy())',
    ),
)


def _told(file: File) -> list[str] | None:
    names = [member.filename for member in file.members]
    by_name = (told for end, *told in _UNREAD_ZIPS if any(name.endswith(end) for name in names))
    by_start = (told for pattern, *told in _UNREAD if re.match(pattern, file.start))
    return next(by_name if names else by_start, None)


def _refuse(file: File, options: Options) -> dict[str, Entry]:
    (what, remedy), name = _told(file) or ("", ""), source_name()
    names = {"FILE": name, "STEM": name.rpartition(".")[0] or name}
    remedy = re.sub("FILE|STEM", lambda word: names[word[0]], remedy)
    raise fault(f"this is {what}, and cannot be read as it is. {remedy}")


FORMATS = [Format("unread", _told, _refuse)]
