"""Haplotypes and genotypes."""

import gzip
import sys
import warnings

import pytest

from nelc_jax.data import load, load_data, load_new_rows, row_format_of
from nelc_jax.data.new_rows import conform
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError, NelcWarning
from tests.data.writers import VCF_HEADER, symbols, vcf

_ = 255


def test_a_phased_haplotype_is_a_row(read, capfd):
    content = vcf("rs1 A C 0|1 1|1", ". G T 1|0 0/0", "rs1 A . 0|0 0|0", people=["ann", "bé"])
    # In several members, as bgzip writes it.
    data = read(gzip.compress(content[:90]) + gzip.compress(content[90:]))
    assert data.bits.tolist() == [[0, 1, 0], [1, 0, 0], [1, 0, 0], [1, 0, 0]]
    assert (data.row_names, data.categories) == (("ann_A", "ann_B", "bé_A", "bé_B"), None)
    assert data.column_names == ("rs1:7:1:A/C", "7:2", "rs1:7:3:A")
    assert read(content, drop="7:2").column_names == ("rs1:7:1:A/C", "rs1:7:3:A")
    assert capfd.readouterr().err == ""


def test_joined_files_are_read_if_their_people_are_the_same(read):
    first = vcf("a A C 0|1")
    assert read(first + vcf("b@5 G T 1|1")).bits.tolist() == [[0, 1], [1, 1]]
    with pytest.raises(NelcError, match="line 5: files of different people"):
        read(first + vcf("b@5 G T 1|1", people=["bo"]))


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
    with pytest.warns(NelcWarning, match="p1 at a has no phase"):
        assert symbols(read(vcf("a A C 1|0 0/1"))) == [["0/1"], ["0/1"]]


@pytest.mark.parametrize("key", [b"PS", b"PSL"])
def test_several_phase_sets_make_genotypes(read, key):
    def calls(*sites):
        return vcf(*sites).replace(b"\tGT\t", b"\tGT:%b\t" % key)

    one_set = calls("a A C 0|1:5 0|1:7", "b A C 1|0:5 1|1:9")
    assert read(one_set).bits.tolist() == [[0, 1], [1, 0], [0, 1], [1, 1]]
    with pytest.warns(NelcWarning, match="p0 begins another phase set at b"):
        assert symbols(read(calls("a A C 0|1:5", "b A C 1|0:9"))) == [["0/1", "0/1"]]


def test_a_phase_mark_in_front_is_read_and_a_partial_phase_is_none(read):
    assert read(vcf("a A C |0|1 |1|0")).bits.ravel().tolist() == [0, 1, 1, 0]
    with pytest.warns(NelcWarning, match="no phase"):
        assert symbols(read(vcf("a A C 0|0/1 1|1|0"))) == [["0/0/1"], ["0/1/1"]]


PANEL = "a@1 A C,G 0|1", "b@2 G T 0|1", "c@3 A G 0|1", "c@3 A T 1|0"


@pytest.fixture
def new(read, tmp_path):
    """Conform these sites to a panel's, from the file and from its Dataset alike."""
    warnings.simplefilter("ignore", NelcWarning)

    def new(*sites, panel=PANEL, is_old=False, **options):
        like, path = row_format_of(read(vcf(*panel))), tmp_path / "new.vcf"
        if is_old:
            like = like._replace(how_read=like.how_read._replace(positions=()))
        path.write_bytes(vcf(*sites))
        found = conform(load.read(path, Options(expected=like, **options)), like)
        if "/" not in "".join(sites) + panel[0]:
            again = load_new_rows(load_data(path, **options), like)
            assert again.bits.tolist() == found.rows.bits.tolist()
        return found

    return new


@pytest.mark.parametrize(
    ("sites", "first"),
    [
        (["b@2 G T 1|0", "x@9 A T 1|1"], [_, 1, _, _]),
        ([".@2 G T 1|0", "b@1 A C 1|1"], [1, 1, _, _]),
        (["c@3 A T 1|0"], [_, _, _, 1]),
        (["c@3 A . 0|0"], [_, _, 0, 0]),
        (["c@3 A C 1|1", "c@3 AT A 1|1", "c@3 A G 0|1"], [_, _, 0, _]),
        (["b@2 T G 1|0"], [_, 0, _, _]),
        (["b@7 G T 1|1", "a@1 A C,G 2|0"], [2, _, _, _]),
    ],
)
def test_a_site_is_known_by_its_position_and_alleles(new, sites, first):
    assert new(*sites).rows.bits[0].tolist() == first


def test_older_runs_know_a_site_by_its_name_or_the_position_in_it(new):
    assert new("b@7 G T 1|0", ".@3 A T 1|1", is_old=True).rows.bits[0].tolist() == [_, 1, _, 1]


@pytest.mark.parametrize("calls", [("0|1", "1|1"), ("0/0", "0/1")])
def test_results_come_back_under_the_files_own_names_order_and_alleles(new, calls):
    panel = (f"a@1 A C 0{calls[0][1]}1", f"b@2 G T 0{calls[0][1]}1")
    found = new(f"y@2 T G {calls[0]}", f"x@1 A C {calls[1]}", panel=panel)
    assert found.given.column_names == ("y", "x")
    assert found.rows.bits.tolist() == ([[1, 1], [1, 0]] if "|" in calls[0] else [[1, 2]])
    assert found.restored(found.rows.bits).tolist() == found.given.bits.tolist()
    coding = found.rows._coding
    certain = coding.one_hot(found.rows.bits) * 1.0
    back = found.restored(certain if coding.all_bits else coding.by_category(certain), True)
    assert (back if coding.all_bits else back.argmax(2)).tolist() == found.given.bits.tolist()


def test_new_calls_are_read_as_the_models_were(new):
    genotypes = "a@1 A C,G 0/1", "b@2 G T 0/1"
    assert new("a@1 A C 1|0", "b@2 G T 1|1", panel=genotypes).rows.bits.tolist() == [[1, 2]]
    assert new("b@2 G T,A 2|1", missing=2).rows.bits[:, 1].tolist() == [_, 1]


@pytest.mark.parametrize(
    ("site", "message"),
    [
        ("a@1 A C 0/1", "p0 at a has no phase"),
        ("b@2 C A 0|0", "'b' has the alleles 'C,A', but had 'G,T'"),
        ("a@1 A G 0|1", "'a' has the alleles 'A,G', but had 'A,C,G'"),
        ("c@3 T A 0|1", "'c' has the alleles 'T,A'"),
        ("b@2 G T,A 0|2", "no category '2'.*--missing"),
        ("b@9 G T 0|1", "none of the model's sites"),
    ],
)
def test_sites_that_cannot_be_matched(new, site, message):
    with pytest.raises(NelcError, match=message):
        new(site)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (vcf("a A C 0|1 0|0", "b A C 0|1"), "cut short"),
        (vcf("a A C 0|1 0|0", "b A C 0|1").replace(b"7\t2", b"8\t2"), "cut short"),
        (vcf("a A C 0|1", "b A C x|1").replace(b"7\t2", b"8\t2"), "damaged"),
        (vcf("a A C 0|1", "b A C 0|1 1|1"), "line 4, column 11: the row is too long"),
        (vcf("a A C 0|2"), "site 7:1: a genotype has an allele that the site does not list"),
        (vcf("a A C 0|1").replace(b"\t", b" "), "damaged"),
        (VCF_HEADER.replace("\tFORMAT\t", "\n"), "no people"),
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
