import bz2
import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from dense import dense

import mpimc
from mpimc.deterministic.listed import core_columns
from mpimc.interface.family import family_of
from mpimc.models import rebuild

GENERAL = np.array([[2.5, 0, -1e-3], [4, 0, 0], [0, 150, 1]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
TEXT = BANNER + "% a comment\n3 3 5\n1 1 2.5\n2 1 4\n3 2 1.5e+2\n1 3 -1e-3\n3 3 1\n"


def load(tmp_path, content, **options):
    path = tmp_path / "matrix"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mpimc.model("matrix", file=path, **options)


def saved(save, *arrays, **keywords):
    stream = io.BytesIO()
    save(stream, *arrays, **keywords)
    return stream.getvalue()


FORMS = {
    "plain": TEXT,
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "latin-1 comment": TEXT.replace("comment", "Schrödinger").encode("latin-1"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "blank lines and indents": "\n" + TEXT.replace("\n", " \n\n\t"),
    "comments among entries": TEXT.replace("2 1 4\n", "% more\n2 1 4 % here\n"),
    "no last line end": TEXT.rstrip(),
    "capitals": TEXT.upper(),
    "fortran": TEXT.replace("1.5e+2", "+.15D+03"),
    "repeated entry": TEXT.replace("3 3 5", "3 3 6").replace("2 1 4", "2 1 1\n2 1 3"),
    "array": saved(scipy.io.mmwrite, GENERAL),
    "csr": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(GENERAL)),
    "coo": saved(scipy.sparse.save_npz, scipy.sparse.coo_array(GENERAL)),
    "dense npz": saved(np.savez, GENERAL),
    "npy": saved(np.save, GENERAL),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(tmp_path, form):
    operator = load(tmp_path, FORMS[form])
    assert np.array_equal(dense(operator)[1], GENERAL)
    rows = core_columns(operator._columns.transposed(), operator._columns.reached(100)[0])[1]
    assert np.array_equal(rows.toarray(), GENERAL.T)
    assert not operator.symmetric


@pytest.mark.parametrize(
    ("kind", "body", "expected", "symmetric"),
    [
        ("coordinate real symmetric", "2 2 2\n1 1 3\n2 1 -2", [[3, -2], [-2, 0]], True),
        ("coordinate real general", "2 2 2\n1 2 -2\n2 1 -2", [[0, -2], [-2, 0]], True),
        ("coordinate integer skew-symmetric", "2 2 1\n2 1 7", [[0, -7], [7, 0]], False),
        ("coordinate pattern general", "2 2 2\n1 2\n2 2", [[0, 1], [0, 1]], False),
        ("coordinate pattern symmetric", "2 2 1\n2 1", [[0, 1], [1, 0]], True),
        ("coordinate complex hermitian", "2 2 1\n2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]], True),
        ("array real symmetric", "2 2\n1\n2\n3", [[1, 2], [2, 3]], True),
        ("array real skew-symmetric", "2 2\n5", [[0, -5], [5, 0]], False),
    ],
)
def test_symmetries_are_filled_in(tmp_path, kind, body, expected, symmetric):
    operator = load(tmp_path, f"%%MatrixMarket matrix {kind}\n{body}\n")
    assert np.array_equal(dense(operator)[1], expected)
    assert operator.symmetric == symmetric


BAD_INDEX = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [9], "indptr": [0, 1, 1]}
FAULTS = {
    "empty": ("", "empty"),
    "no banner": ("3 3 1\n1 1 1\n", "first line"),
    "a plain table": (saved(np.savetxt, GENERAL), "another format.*mmwrite"),
    "matlab": (saved(scipy.io.savemat, {"A": GENERAL}), "MATLAB file.*mmwrite"),
    "only a banner": (BANNER, "truncated"),
    "not square": (TEXT.replace("3 3 5", "3 4 5"), "square, not 3 × 4"),
    "no rows": (BANNER + "0 0 0\n", "empty"),
    "no entries": (BANNER + "2 2 0\n", "no entries"),
    "zero": (BANNER + "2 2 1\n1 1 0\n", "zero"),
    "lines lost": (TEXT.removesuffix("3 3 1\n"), "truncated.* 5 entries.* 4"),
    "cut in a line": (TEXT[:-3], "truncated"),
    "spare lines": (TEXT + "2 2 1\n", "too many"),
    "spare field": (TEXT.replace("2 1 4", "2 1 4 1"), "line 5"),
    "decimal comma": (TEXT.replace("2.5", "2,5"), "line 4.*decimal point"),
    "nan": (TEXT.replace("2.5", "NaN"), "line 4.*not finite"),
    "overflow": (TEXT.replace("2 1 4", "2 1 4e999"), "row 2, column 1.*not finite"),
    "index 0": (TEXT.replace("2 1 4", "0 1 4"), "from 1 to 3.*'0 1 4'"),
    "index too large": (TEXT.replace("2 1 4", "2 4 4"), "from 1 to 3.*'2 4 4'"),
    "huge dimension": (BANNER + f"{10**15} {10**15} 1\n1 1 1\n", "GiB"),
    "huge count": (BANNER + f"2 2 {10**15}\n1 1 1\n", "truncated"),
    "both triangles": (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "twice, at line 4"),
    "a percentage": (BANNER + "1 1 1\n1 1 50%\n", "line 3"),
    "an index from 0": (BANNER + "2 2 2\n1 1 1\n% note\n\n0 1 1\n", "from 1 to 2.* line 6"),
    "a complex Hermitian diagonal": (
        BANNER.replace("real general", "complex hermitian") + "2 2 2\n2 1 1 1\n2 2 1 1\n",
        "not real at line 4",
    ),
    "cut gzip": (FORMS["gzip"][:-12], "truncated"),
    "cut npz": (FORMS["csr"][:-40], "truncated"),
    "cut npy": (FORMS["npy"][:-8], "truncated"),
    "npz of two arrays": (saved(np.savez, a=GENERAL, b=GENERAL), "holds a, b"),
    "npz with a bad index": (saved(np.savez, **BAD_INDEX), "indices|index"),
    "pickle": (saved(np.savez, scipy.sparse.csr_matrix(GENERAL)), "Python objects"),
    "vector": (saved(np.save, np.ones(3)), "square"),
    "infinite npy": (saved(np.save, np.full((2, 2), np.inf)), "not finite"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_gets_one_line_that_names_the_cause(tmp_path, fault):
    content, cause = FAULTS[fault]
    with pytest.raises(mpimc.InputError, match=f"matrix: .*(?:{cause})") as raised:
        load(tmp_path, content)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("name", ["absent.mtx", ""])
def test_a_missing_file_or_a_folder_is_refused(tmp_path, name):
    with pytest.raises(mpimc.InputError, match="cannot read"):
        mpimc.model("matrix", file=tmp_path / name)


def test_a_large_matrix_is_listed_whole_and_started_in_its_well(tmp_path):
    size = 30_000
    well = 1e-6 * (np.arange(size) - 21_000.0) ** 2
    matrix = scipy.sparse.diags_array([-np.ones(size - 1), well, -np.ones(size - 1)], offsets=[-1, 0, 1])
    operator = load(tmp_path, saved(scipy.sparse.save_npz, matrix), which="lowest")
    assert len(operator.start) == 8192
    assert set(range(20_000, 22_000)) <= set(operator.start)
    sums = [
        np.add.reduceat(batch.values * batch.rows[:, 0], np.r_[0, batch.ends[:-1]])
        for batch in operator._columns(np.arange(size, dtype=np.uint64)[:, None])
    ]
    assert np.allclose(np.concatenate(sums), matrix.T @ np.arange(size))


def test_a_file_may_move_with_its_result_but_not_change(tmp_path):
    source = family_of(load(tmp_path, TEXT, which="highest")).source
    moved = tmp_path / "moved"
    moved.mkdir()
    (tmp_path / "matrix").rename(moved / "matrix")
    assert rebuild(source, moved).which == "highest"
    with pytest.raises(mpimc.InputError, match="cannot find"):
        rebuild(source, tmp_path)
    (moved / "matrix").write_text(TEXT.replace("2.5", "2.6"))
    with pytest.raises(mpimc.InputError, match="has changed"):
        rebuild(source, moved)


def test_a_repeated_entry_is_added_and_named(tmp_path, caplog):
    assert mpimc.exact(load(tmp_path, BANNER + "1 1 2\n1 1 2\n\n1 1 3\n"), 1).eigenvalues == pytest.approx(
        [5]
    )
    assert "line 5 ('1 1 3')" in caplog.text
