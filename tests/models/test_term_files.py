"""`terms FILE`, on files that OpenFermion wrote and against its spectra."""

import json
from pathlib import Path

import numpy as np
import pytest

import mpimc
from mpimc.models.term_files import read_terms

WRITTEN = Path(__file__).parents[1] / "data" / "written"
SPECTRA = json.loads((WRITTEN / "spectra.json").read_text())


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "terms").write_bytes(text.encode(encoding))
    return str(tmp_path / "terms")


@pytest.mark.parametrize("suffix", [".txt", ".data"], ids=["printed", "saved"])
@pytest.mark.parametrize("name", SPECTRA)
def test_the_spectrum_is_openfermions(name, suffix):
    operator = mpimc.model(
        "terms", file=WRITTEN / f"{name}{suffix}", site_states=3 if name == "bosons" else None
    )
    assert mpimc.exact(operator, 4).eigenvalues == pytest.approx(SPECTRA[name], abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_encodings_and_line_ends(encoding, tmp_path):
    original = WRITTEN / "complex.data"
    assert read_terms(saved(tmp_path, original.read_text().replace("\n", "\r\n"), encoding)) == read_terms(
        str(original)
    )


@pytest.mark.parametrize(
    "text",
    [
        "-0.5 [Z0 Z1] + 1 [X1] + (-0-2j) []",
        "-0,5 [Z0 Z1];\n1 [X1];\n(-0-2,0j) [];\n",
        '"-0,5";"[Z0 Z1] +"\n"1";"[X1] +"\n"-2j";"[]"\n',
        "# by hand\n− 0.5 * [z0 z1] + [X1] - (2j) []\n",
        "np.float64(-5e-1) [Z0 Z1] +\n+1.0e+00 [X1] +\n-2j []\n",
    ],
)
def test_other_spellings(text, tmp_path):
    assert read_terms(saved(tmp_path, text)).terms == [
        (-0.5, ((0, "z"), (1, "z"))),
        (1, ((1, "x"),)),
        (-2j, ()),
    ]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("0\n", {}, "zero"),
        ("1 [Z0] +\nnan [Z1]", {}, r"term 1, line 2 \('nan \[Z1\]'\).*not finite"),
        ("1 [Z0] +\n2 3 [Z1]", {}, "term 1, line 2 .*number"),
        ("-J [Z0 Z1]", {}, "line 1 .*not a symbol"),
        ("1 [Z0] +\n2J [Z1]", {}, "line 2 .*not a symbol"),
        ("(1+j) [Z1]", {}, "not a symbol"),
        ("np.sqrt(2) [Z0]", {}, "must be a number"),
        ("np.pi [Z0]", {}, "must be a number"),
        ("2\n[Z0] +\n[Z1]", {}, "line 1 .*not on the line of a term"),
        ("2 [Z0] [Z1]", {}, "one bracket"),
        ("2 [Z0] * [Z1]", {}, "one bracket"),
        ("2;[Z0]\n;[Z1]", {}, "line 2 .*empty"),
        ("(1,2) [Z0]", {}, "not two with a comma"),
        ("0,2,[Z0]\n1,3,[Z1]", {}, "not two with a comma"),
        ("1,500 [Z0]", {}, "decimals or thousands"),
        ("1 [Z0] +\n1 [Q1]", {}, "line 2 .*'Q1' is not a Pauli"),
        ("1 [0^ 1] +\n1 [Z1]", {}, "'Z1' is not an operator of fermions"),
        ("1 [Z0] +\n", {}, "truncated"),
        ("1 [Z0] +\n1 [Z", {}, "line 2 .* is not a term"),
        ("1 [Z0] +\n1 [Z99999]", {}, "term 1, .*99999 is out of range"),
        ("QuadOperator:\n1 [q0]", {}, "QuadOperator"),
        ("BosonOperator:\n1 [0^ 0]", {}, "site-states"),
        ("FermionOperator:\n1 [0^ 0]", {"site_states": 3}, "site-states"),
        ("SparsePauliOp(['XI', 'IZ'],\n coeffs=[1.+0.j, 2.+0.j])", {}, "Qiskit"),
        ("1 [Z0 Z1]", {"start": "012"}, "digits from 0 to 1"),
        ("1 [Z0 Z2]", {"start": "01"}, "each of the 3 sites"),
        ("1 [Z0 Z1] + 1 [Z1 Z2]", {"momentum": 0}, "momentum needs is not a symmetry"),
        ("1 [Z0] + 1 [X0]", {"flip": 1}, "flip of every spin is not a symmetry"),
    ],
)
def test_a_bad_file_gets_a_line_that_names_the_cause(text, options, cause, tmp_path):
    with pytest.raises(mpimc.InputError, match=cause):
        mpimc.model("terms", file=saved(tmp_path, text), **options)


def test_a_comment_ends_with_its_line(tmp_path):
    assert len(read_terms(saved(tmp_path, "1 [Z0] + # one\r1,500 [Z1] + # two\u20280,5 [Z2]")).terms) == 3


@pytest.mark.parametrize(("options", "dimension"), [({}, 20), ({"sz": "1/2"}, 9), ({"start": "111000"}, 20)])
def test_a_count_spans_every_spin(options, dimension):
    found = mpimc.exact(mpimc.model("terms", file=WRITTEN / "hubbard.data", count=3, **options), 1)
    built_in = mpimc.exact(mpimc.model("hubbard", size=3, up=2, down=1), 1)
    assert found.dimension == dimension and found.sector.startswith("count = 3")
    assert found.eigenvalues == pytest.approx(built_in.eigenvalues - 3 * 1.5)


def test_openfermions_binary_format_is_never_loaded():
    with pytest.raises(mpimc.InputError, match="plain_text=True"):
        mpimc.model("terms", file=WRITTEN / "marshal.data")


@pytest.mark.parametrize("sector", [{}, {"momentum": 1}, {"momentum": 0, "flip": -1}])
def test_interleaved_orbitals_have_the_sectors_of_the_built_in_model(sector):
    ours = mpimc.exact(mpimc.model("hubbard", size=3, up=1, down=1, **sector)).eigenvalues
    read = mpimc.model("terms", file=WRITTEN / "hubbard.data", start="110000", **sector)
    assert mpimc.exact(read).eigenvalues == pytest.approx(ours - 2 * 1.5)


def test_sz_of_fermions_spans_every_filling():
    fillings = [
        mpimc.exact(mpimc.model("hubbard", size=3, up=n + 1, down=n), 3).eigenvalues for n in range(3)
    ]
    expected = np.sort(np.ravel([levels - 1.5 * (2 * n + 1) for n, levels in enumerate(fillings)]))[:3]
    found = mpimc.exact(mpimc.model("terms", file=WRITTEN / "hubbard.data", sz="1/2"), 3)
    assert (found.dimension, found.sector) == (15, "Sz = 1/2")
    assert found.eigenvalues == pytest.approx(expected)
