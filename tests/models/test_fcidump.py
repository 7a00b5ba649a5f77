"""FCIDUMP files in the forms that their writers give them."""

import csv
import gzip
import json

import numpy as np
import pytest
from in_process import cli
from molecules import by_definition, integrals

import mpimc

IRREPS = [0, 1, 0, 3]
HEADER = " &FCI NORB=  4,NELEC= 4,MS2= 0,\n  ORBSYM=1,2,1,4,\n  ISYM=1,\n &END\n"
CONSTANT, SEPARATOR = "1.5 0 0 0 0\n", "0.0 0 0 0 0\n"


def lines(array, name=lambda place, index: index + 1, once=True):
    """Each integral in one of its orders, or else in all."""
    kept = [i for i in np.ndindex(array.shape) if array[i] and not (once and (i[0] < i[1] or i[-2] < i[-1]))]
    indices = ([*map(name, range(4), i), 0, 0][:4] for i in kept)
    return "".join(f"{array[i]:.16E} {' '.join(map(str, n))}\n" for i, n in zip(kept, indices, strict=True))


H, ERI = integrals(IRREPS)
BODY = lines(ERI) + lines(H) + CONSTANT
PLAIN = HEADER + BODY


def solved(tmp_path, contents, **options):
    path = tmp_path / "FCIDUMP"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return mpimc.exact(mpimc.model("fcidump", file=path, **options), 3)


def lowest(h, eri, electrons):
    return pytest.approx(np.linalg.eigvalsh(by_definition(h, eri, electrons)[1])[:3])


@pytest.mark.parametrize(
    "contents",
    [
        PLAIN,
        "&fci\nnorb=4\nnelec=4\nuhf=.false.\n/\n" + BODY,
        "$FCI NORB=4 NELEC=4 ORBSYM=0,1,0,13 OCC=2*1 FOCK=-0.5,\n 0.25, $END\n" + BODY,
        PLAIN.replace("1,2,1,4", "1,2,2,2"),  # an ORBSYM that is wrong
        HEADER + lines(ERI, once=False) + lines(H, once=False) + "-0.7 1 0 0 0\n\n" + CONSTANT.strip(),
        HEADER + BODY.replace("E", "D").replace(" ", "\t"),
        HEADER + BODY.replace("E-", "-0"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode()),
    ],
    ids=range(10),
)
def test_every_form_gives_the_same_levels(tmp_path, contents):
    assert solved(tmp_path, contents).eigenvalues == lowest(H, ERI, (2, 2))


def test_unrestricted_integrals_in_blocks_and_in_spin_orbitals(tmp_path):
    (up, down), (aa, ab, bb) = h, eri = integrals(IRREPS, spins=2)
    blocks = SEPARATOR.join([*map(lines, (aa, bb, ab, up, down)), CONSTANT])
    parts = [(aa, 0, 0), (bb, 1, 1), (ab.transpose(2, 3, 0, 1), 1, 0), (up, 0, 0), (down, 1, 1)]
    spins = "".join(lines(x, lambda place, i, s=s: 2 * i + 1 + s[place // 2]) for x, *s in parts) + CONSTANT
    for contents in ("NORB=4,IUHF=1/\n" + blocks, "NORB=8,UHF=.TRUE.,ORBSYM=1,1,2,2,1,1,4,4/\n" + spins):
        found = solved(tmp_path, "&FCI NELEC=3,MS2=1," + contents)
        assert found.eigenvalues == lowest(h, eri, (2, 1)) and "spin" not in found.labels[0]


@pytest.mark.parametrize(
    ("options", "electrons"),
    [({"sz": 1}, (3, 1)), ({"electrons": 3}, (2, 1)), ({"electrons": 5, "sz": "-1/2"}, (2, 3))],
)
def test_flags_override_the_header(tmp_path, options, electrons):
    assert solved(tmp_path, PLAIN, **options).eigenvalues == lowest(H, ERI, electrons)


@pytest.mark.parametrize(("orbsym", "irrep"), [("1,2,1,4", 2), ("0,1,0,3", 1)])
def test_irreps_keep_the_files_numbers(tmp_path, orbsym, irrep):
    found = solved(tmp_path, PLAIN.replace("1,2,1,4", orbsym), irrep=irrep, spin=1)
    states, matrix, spin_squared = by_definition(H, ERI, (3, 1))
    inside = np.bitwise_xor.reduce((states[:, None] >> np.arange(8) & 1) * (IRREPS * 2), axis=1) == 1
    values = np.linalg.eigvalsh((matrix + 99 * (spin_squared - 2 * np.eye(len(states))))[inside][:, inside])
    assert found.eigenvalues == pytest.approx(values[:3]) and found.labels[0] == {"spin": 1, "irrep": irrep}


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("", "not an FCIDUMP"),
        (HEADER[:30], "cut short"),
        (HEADER + lines(ERI), "cut short"),
        (PLAIN.removesuffix(CONSTANT), "cut short"),
        (PLAIN[:200], "cut short"),
        (gzip.compress(PLAIN.encode())[:300], "cannot read"),
        (HEADER + "0.5 1 1 5 1\n" + BODY, "line 5 has an index that is not from 0 to NORB = 4"),
        (HEADER + "0.5 1 0 1 1\n" + BODY, "line 5 has a 0 among"),
        (HEADER + "nan 1 1 1 1\n" + BODY, "line 5 has a value that is not finite"),
        (HEADER + "(0.5, 0.1) 1 1 1 1\n", "complex"),
        (HEADER + "0.5 1 3 1 1\n" + BODY, "not Hermitian"),
        (PLAIN.replace("ISYM", "ST"), "transcorrelated"),
        (PLAIN.replace("MS2= 0", "MS2= 1"), "4 electrons cannot have Sz = 1/2"),
        (PLAIN.replace("NELEC= 4", "NELEC=10"), "do not fit"),
        (PLAIN.replace("NORB=  4", "NORB=4000"), "up to 200"),
        (PLAIN.replace("NORB", "NROB"), "NORB"),
    ],
    ids=range(16),
)
def test_a_bad_file_gets_one_line(tmp_path, contents, words):
    with pytest.raises(mpimc.InputError, match=words) as refusal:
        solved(tmp_path, contents)
    assert "FCIDUMP" in str(refusal.value) and "\n" not in str(refusal.value)


def test_labels_reach_the_table_the_json_and_the_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = solved(tmp_path, PLAIN, electrons=3).labels
    printed = cli("run fcidump FCIDUMP --electrons 3 --eigenpairs 3 --output run.h5").out
    assert "spin  irrep" in printed and " 1/2 " in printed
    assert (
        tuple(one["labels"] for one in json.loads(cli("report run.h5 --json").out)["eigenvalues"]) == labels
    )
    assert cli("report run.h5 --csv run.csv").status == cli("check fcidump FCIDUMP").status == 0
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert [(float(row["label spin"]), int(row["label irrep"])) for row in rows] == [
        (0.5, x["irrep"]) for x in labels
    ]
