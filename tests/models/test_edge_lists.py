"""Edge lists, as networkx, the Gset collection and spreadsheets write them."""

import re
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
        ("0 1\n1 2.5\n2 3\n", "line 2 .* whole"),
        ("0 1.5\n1 2\n2 3\n", "line 1 "),
        ("0 1\n1 2\n2 x\n", "line 3 .* as the other lines"),
        ("4 4\n1 2 1\n2 3 1\n", "promises 4 edges, but 2"),
        ("4 3\n1 2\n2 3\n4 1\n", "may be an edge"),
        ("O 1\n1 2\n2 3\n3 0\n", "line 1 .* neither"),
        ("O l 0.5\n1 2 1\n2 3 1\n", "line 1 .* neither"),
        ("0-1\n1 2\n2 3\n", "line 1 .* neither"),
        ("0 1\n1,2\n2,3\n", "line 1 .* neither"),
        ("A B 1\nsource target weight\nC D 2\n", "line [12] "),
        ("left,right\nA,B\nB,C\n", "line 1 .* if it is a header"),
        ("from,to\nA,B\nfrom,to\nB,C\n", "line 3 .* repeats the header"),
        ("source,target,J1,J2\n0,1,2,3\n", "line 1 .* call one of them weight"),
        ("0\t1\t2\n1\t2\t#DIV/0!\n", "line 2 .* finite"),
        ("0 1\n#REF! 2\n", "line 2 "),
        ("0 1 {}\n1 2 {'weig", "line 2 .* brace"),
        ("c hi\np edge 4 5\ne 1 2\ne 2 3\ne 3 4\n", "line 2 .* edges are missing"),
        ("p edge 3 2\ne 1 2\ne 2 4\n", "line 3 .* beyond"),
        ("p edge 3 2\nn 1 3\ne 1 2\n", "line 2 .* must be an edge"),
        ("3 2\n1 2 1\n2 4 1\n", "line 3 .* beyond"),
        ("PK\3\4\0\0", "not text"),
    ],
)
def test_a_bad_file_gets_a_line_that_names_the_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_edges(str(saved(tmp_path, text)))


SQUARE = "A,B\nB,C\nC,D\nD,A\n"


@pytest.mark.parametrize(
    ("text", "sites", "weights", "doubt"),
    [
        ("0 1\n1 2\n", 3, [1, 1], None),
        ("source,target\n0,1\n0,1\n1,2\n", 3, [1, 1, 1], None),
        # pandas's header of unnamed columns
        ("0,1\n0,1\n1,2\n", 3, [1, 1], "line 1 .* pandas's header"),
        ("0\t1\n1\t2\n1\t0\n0\t1\n2\t1\n", 3, [1] * 4, "line 1 .* pandas's header"),
        ("0,1,2\n0,1,0.5\n1,2,0.25\n", 3, [0.5, 0.25], "line 1 .* pandas's header"),
        ("0,1,2\n0,2,0.5\n1,2,3.0\n", 3, [0.5, 3], "line 1 .* pandas's header"),
        ("0,1\n" + SQUARE, 4, [1] * 4, "line 1 .* pandas's header"),
        (",0,1,2\n0,1,2,0.5\n1,2,3,4\n", 3, [0.5, 4], None),
        ("0,1\n1,2\n2,0\n", 3, [1] * 3, "line 1 .* read as an edge"),
        ("0,1\n1,0\n1,2\n2,1\n", 3, [1] * 4, "line 1 .* read as an edge"),
        ("0 1\n0 1\n1 2\n", 3, [1] * 3, "line 1 .* read as an edge"),
        ("0,1,2\n1,2,3\n2,3,4\n", 4, [2, 3, 4], "may be an index"),
        # headers above names
        ("atom1,atom2\n" + SQUARE, 4, [1] * 4, "line 1 .* header"),
        ("Bonds\nfrom,to\n" + SQUARE, 4, [1] * 4, "line 1 .* title"),
        ("Bonds,\natom1,atom2,Remarks\nA,B,strong\nB,C,\n", 3, [1, 1], "line 2 .* header"),
        ("Bonds,\n0,1\n0,1\n1,2\n", 3, [1, 1], "line 2 .* pandas's header"),
        ("i,j\n" + SQUARE, 4, [1] * 4, "line 1 .* header"),
        ("von,nach,Kraft\nA,B,2\nB,C,3\n", 3, [2, 3], "line 1 .* weight in column 3"),
        ('"","V1","V2"\n"1","A","B"\n"2","B","C"\n', 3, [1, 1], "line 1 .* columns 2 and 3"),
        ("X,Y\n" + SQUARE, 6, [1] * 5, "line 1 .* read as an edge"),
        ("s1 s2\ns3 s4\ns4 s5\n", 5, [1] * 3, "line 1 .* read as an edge"),
        ("g h\nh i\ni j\nj k\nk l\nl g\n", 6, [1] * 6, None),
        ("g h\ni j\nk l\n", 6, [1] * 3, "line 1 .* read as an edge"),
        ("u v\nv w\nw u\n", 3, [1] * 3, "line 1 .* read as an edge"),
        # which column or attribute is the weight
        ("J,i,j\n5,0,1\n7,1,2\n", 3, [5, 7], None),
        ("source,target,\n0,1,0.5\n1,2,3\n", 3, [0.5, 3], None),
        ("source,target,w,weight\n0,1,9,0.5\n", 2, [0.5], None),
        ("source,target,key\n0,1,0\n0,1,1\n", 2, [1, 1], "line 1 .* header"),
        ("source,target,length\n0,1,0.5\n", 2, [0.5], "line 1 .* weight in column 3"),
        ("0 1 {'edge_weight': 9, 'weight': 0.5}\n1 2 {}\n", 3, [0.5, 1], None),
        ("0 1 {'more': {'weight': 9}, 'colour': '#ff0000', 'weight': 0.5}\n", 2, [0.5], None),
        ("0 1 {'edge_weight': 9}\n", 2, [1], "line 1 .* 'edge_weight'"),
        ("0 1 0.5\n1 2\n", 3, [0.5, 1], "line 2 .* no weight"),
        ("i;j;w\n0;1;1,500\n", 2, [1.5], "line 2 .* decimal comma"),
        # names that must stay apart
        ("1_2 1_3\n1_3 11_2\n11_2 1_12\n", 4, [1] * 3, None),
        ("9007199254740992 9007199254740993\n", 2, [1], None),
        ("C#1 C#2\nC#2 C#3 # last\n", 3, [1, 1], None),
        # counts
        ("3 3\n1 2\n2 3\n3 1\n", 3, [1] * 3, "line 1 .* counts"),
        ("4 5\n1 2\n2 3\n3 4\n", 5, [1] * 4, "line 1 .* promise 5"),
        ("p edge 4 2\ne 1 2\ne 2 3\n", 4, [1, 1], None),
        ("0 1\n1 30\n", 3, [1, 1], "line 2 .* no line has 29"),
    ],
)
def test_no_line_is_dropped_or_guessed_at_in_silence(text, sites, weights, doubt, tmp_path, caplog):
    edges = read_edges(str(saved(tmp_path, text)))
    assert (edges.sites, edges.weights) == (sites, weights)
    assert re.search(doubt, caplog.text) if doubt else not caplog.text


def test_names_in_an_unknown_encoding_stay_apart(tmp_path):
    assert bonds(saved(tmp_path, "ä b\nb ö\n", "latin-1"))[0] == 3
