"""Edge lists, as networkx, the Gset collection and spreadsheets write them."""

from pathlib import Path

import pytest

from mpimc.errors import InputError
from mpimc.models.edge_lists import read_edges

WRITTEN = Path(__file__).parents[1] / "data" / "written"
PATH = {(0, 1): 0.5, (1, 2): -2.0, (2, 3): 3.0}


def bonds(path):
    edges = read_edges(str(path))
    return edges.sites, {tuple(sorted(pair)): w for pair, w in zip(edges.pairs, edges.weights, strict=True)}


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "graph").write_bytes(text.encode(encoding))
    return tmp_path / "graph"


@pytest.mark.parametrize("path", sorted(WRITTEN.glob("weighted-*")), ids=lambda path: path.name)
def test_weighted_graphs_that_networkx_and_pandas_wrote(path):
    assert bonds(path) == (4, {(0, 1): 3, (1, 2): -1e-3, (2, 3): 0.5})


@pytest.mark.parametrize("name", ["grid.edges", "grid.csv"])
def test_a_grid_is_numbered_in_the_order_of_its_coordinates(name):
    assert bonds(WRITTEN / name) == (
        6,
        dict.fromkeys([(0, 1), (2, 3), (4, 5), (0, 2), (1, 3), (2, 4), (3, 5)], 1),
    )


def test_named_sites_are_numbered_as_they_appear():
    edges = read_edges(str(WRITTEN / "named.edges"))
    assert (edges.sites, len(edges.pairs), edges.pairs[:2]) == (15, 20, [(0, 1), (1, 2)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, ending, tmp_path):
    text = ending.join(["i;j;J", "0;1;0,5", "1;2;−2", "2;3;3,0", ""])
    assert bonds(saved(tmp_path, text, encoding)) == (4, PATH)


@pytest.mark.parametrize(
    "text",
    [
        "4 3\n1 2 0.5\n2 3 -2\n3 4 3\n",
        "4 3 \n0 1 0.5\n1 2 -2\n2 3 3",
        "4,3,\n1,2,0.5\n2,3,-2\n3,4,3\n",
        "c a path\np edge 4 3\ne 1 2 0.5\ne 2 3 -2\ne 3 4 3\n",
        "# a path\n1\t2\t0.5 # weak\n\n2\t3\t-2\n3\t4\t3\t\n",
        "0 1 0,5\n1 2 -2\n2 3 3,0\n",
        "0, 1, 0.5\n1, 2, -2\n2, 3, 3\n",
        "0.0e+00 1.0e+00 5.0e-01\n1.0e+00 2.0e+00 -2.0e+00\n2.0e+00 3.0e+00 3.0e+00\n",
        'sep=;\nMy bonds;;;\n;;;\n"von";"nach";;"Stärke"\n"0";"1";;"0,5"\n1;2;;-2\n2;3;;3\n;;;\n',
        'a,b,J\n0,1,"0,5"\n1,2,-2\n2,3,3\n',
        "Weight,Source,Target,Type\n0.5,A,B,Undirected\n-2,B,C,Undirected\n3,C,D,Undirected\n",
        "(0, 0);(0, 1);{'weight': 0,5}\n(0, 1);(1, 0);{'weight': -2}\n(1, 0);(1, 1);{'a': 1, 'weight': 3}\n",
    ],
)
def test_other_spellings(text, tmp_path):
    assert bonds(saved(tmp_path, text)) == (4, PATH)


def test_counts_in_the_first_line_include_sites_without_an_edge(tmp_path):
    assert bonds(saved(tmp_path, "5 2\n1 2 1\n4 2 -1\n")) == (5, {(0, 1): 1, (1, 3): -1})
    assert bonds(saved(tmp_path, "3 4\n1 2\n2 3\n")) == (4, {(0, 1): 1, (1, 2): 1, (2, 3): 1})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no edges"),
        ("source,target\n", "no edges"),
        ("0 1\n1 1\n", "line 2 .* itself"),
        ("0 1 nan\n", "line 1 .* finite"),
        ("0,1,2\n1,2,#DIV/0!\n", "line 2 .* finite"),
        ("0,1,2\n1,2,\n", "line 2 .* two sites"),
        ("0 1\n2\n", "line 2 .* two sites"),
        ("0 1 2 3\n", "at most a weight"),
        ("0 1.5\n1 2\n2 3\n", "line 1 .* whole"),
        ("0 1\n1 2\n2 x\n", "line 3 .* as the other lines"),
        ("4 4\n1 2 1\n2 3 1\n", "promises 4 edges, but 2"),
        ("4 3\n1 2\n2 3\n4 1\n", "may be an edge"),
        ("PK\3\4\0\0", "not text"),
    ],
)
def test_a_bad_file_gets_a_line_that_names_the_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_edges(str(saved(tmp_path, text)))
