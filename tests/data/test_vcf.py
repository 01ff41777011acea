"""Haplotypes and genotypes."""

import gzip
import sys
import warnings

import pytest

from nelc_jax.data import load_new_rows, row_format_of
from nelc_jax.data.formats import vcf as vcf_module
from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import VCF_HEADER, symbols, vcf


def test_a_phased_haplotype_is_a_row(read, monkeypatch, capfd):
    monkeypatch.setattr(vcf_module, "_BATCH_SIZE", 30)
    content = vcf("rs1 A C 0|1 1|1", ". G T 1|0 0/0", "rs1 A . 0|0 0|0", people=["ann", "bé"])
    # In several members, as bgzip writes it.
    data = read(gzip.compress(content[:90]) + gzip.compress(content[90:]))
    assert data.bits.tolist() == [[0, 1, 0], [1, 0, 0], [1, 0, 0], [1, 0, 0]]
    assert (data.row_names, data.categories) == (("ann_A", "ann_B", "bé_A", "bé_B"), None)
    assert data.column_names == ("rs1:7:1:A/C", "7:2", "rs1:7:3:A")
    assert read(content, drop="7:2").column_names == ("rs1:7:1:A/C", "rs1:7:3:A")
    assert capfd.readouterr().err == ""


def test_several_alleles_dots_and_a_single_copy(read):
    with pytest.warns(NelcWarning, match="7 of the 10 entries are missing"):
        data = read(vcf("a A C,G 2|. 1 .", "b A C ./. 0 ."))
    assert symbols(data) == [["2", None], [None] * 2, ["1", "0"], [None] * 2, [None] * 2]
    assert data.categories == (("0", "1", "2"), ("0", "1"))
    assert data.row_names == ("p0_A", "p0_B", "p1_A", "p2_A", "p2_B")
    assert read(vcf("a A C 0 1")).row_names == ("p0", "p1")


def test_unphased_genotypes_are_categories_of_a_person(read):
    with pytest.warns(NelcWarning, match="2 of the 8"):
        data = read(vcf("a A C 0/0 1/0 0/1 ./.", "b A C,G 2/1 2/2 ./1 0/0"))
    assert data.row_names == ("p0", "p1", "p2", "p3")
    assert data.categories == (("0/0", "0/1", "1/1"), ("0/0", "0/1", "1/1", "0/2", "1/2", "2/2"))
    assert data.bits.tolist() == [[0, 4], [1, 5], [1, 255], [255, 0]]
    with pytest.warns(NelcWarning, match=r"no phase \(p1 at a\)"):
        assert symbols(read(vcf("a A C 1|0 0/1"))) == [["0/1"], ["0/1"]]


def test_gaps_in_the_phase_are_questioned(read):
    content = vcf("a A C 0|1:5", "b A C 1|0:9").replace(b"\tGT\t", b"\tGT:PS\t")
    with pytest.warns(NelcWarning, match="phase sets"):
        assert read(content).bits.tolist() == [[0, 1], [1, 0]]


def test_new_calls_are_read_as_the_models_were(read, tmp_path):
    warnings.simplefilter("ignore", NelcWarning)
    haplotypes = row_format_of(read(vcf("a A C,G 0|1", "b G T 0|1")))
    genotypes = row_format_of(read(vcf("a A C,G 0/1", "b G T 0/1")))

    def new(like, *sites):
        (tmp_path / "new.vcf").write_bytes(vcf(*sites))
        return load_new_rows(tmp_path / "new.vcf", like).bits.tolist()

    assert new(haplotypes, "b G . ./.", "a A C 1/1") == [[1, 255]] * 2
    assert new(genotypes, "a A C 1|0", "b G T 1|1") == [[1, 2]]
    assert new(haplotypes, "b G T 1|0", "c A T 0|0") == [[255, 1], [255, 0]]
    with pytest.raises(NelcError, match="have no phase, such as that of p0 at a"):
        new(haplotypes, "a A C 0/1", "b G T 0|0")
    with pytest.raises(NelcError, match="'b' has the alleles 'T,G', but had 'G,T'"):
        new(haplotypes, "a A C 0|1", "b T G 0|0")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            vcf("a A C 0|1 0|0", "b A C 0|1"),
            "line 4: it has 10 cells between tabs, and the header 11",
        ),
        (
            vcf("a A C 0|1", "b A C x|1").replace(b"7\t2", b"8\t2"),
            "line 4: a position or a genotype",
        ),
        (vcf("a A C 0|2"), "line 3: a genotype has an allele that the site does not list"),
        (vcf("a A C 0|1").replace(b"\t", b" "), "line 2: expected the line #CHROM"),
        (VCF_HEADER, "no people"),
        (VCF_HEADER + "ann\n", "no sites"),
    ],
)
def test_faults(read, content, message):
    with pytest.raises(NelcError, match=message):
        read(content)


def test_without_its_library_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(NelcError, match="the vcf extra"):
        read(vcf("a A C 0|1"))
