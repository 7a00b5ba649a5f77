"""Reads a graph's edges as networkx, the Gset and DIMACS collections, and spreadsheets write them.

Where a line can be read in two ways, the file is refused, or a warning names the line and the way taken.
"""

import itertools
import logging
import math
import re

from mpimc import text
from mpimc.errors import InputError
from mpimc.models.edge_headers import edge_rows
from mpimc.models.edge_rows import Label, Row, label_of, number_of, table_of
from mpimc.models.networks import Edges, site_numbers
from mpimc.models.options import MOST_SITES

_MOST_BYTES = 2**26
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_log = logging.getLogger(__name__)


def read_edges(path: str) -> Edges:
    """Sites are in the order of their numbers or coordinates, and named ones as they first appear."""
    raw = text.read_bytes(path, "graph file", _MOST_BYTES)
    doubts: list[str] = []
    try:
        # Names that differ only in a byte of an unknown encoding must stay apart.
        edges = _edges(text.plain(text.decode(raw, "backslashreplace")), doubts)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    for doubt in doubts:
        _log.warning(f"{path}: {doubt}")
    return edges


def _edges(content: str, doubts: list[str]) -> Edges:
    if "\0" in content:
        raise InputError("it is not text; save the edges as CSV, or with networkx.write_edgelist")
    table = table_of(content, doubts)
    counts: Row | None
    if any(row.fields[0] == "p" and len(row.fields) == 4 for row in table.rows):
        counts, rows = _dimacs(table.rows)
    else:
        rows = edge_rows(table, doubts)
        counts = rows.pop(0) if _begins_with_counts(rows, doubts) else None
    edges = [_edge(row) for row in rows]
    labels = list(dict.fromkeys(label for first, second, _ in edges for label in (first, second)))
    if len(kinds := {type(label) for label in labels}) > 1:
        rarest = min(kinds, key=[type(label) for label in labels].count)
        row = next(row for row in rows if rarest in map(type, map(label_of, row.fields[:2])))
        raise InputError(f"{row.place} does not name its sites as the other lines do")
    site = site_numbers(labels if counts is None else _declared_sites(counts, rows, from_zero=0 in labels))
    if not edges:
        raise InputError("it lists no edges; each line must be like `0 1`, or `0 1 0.5` with a weight")
    doubts += _oddities(rows, list(site))
    return Edges(len(site), [(site[a], site[b]) for a, b, _ in edges], [weight for *_, weight in edges])


def _dimacs(rows: list[Row]) -> tuple[Row, list[Row]]:
    """The counts of sites and edges, and the edges. A letter says what each line is."""
    (place, fields), *body = (row for row in rows if row.fields[0] != "c")
    if fields[0] != "p" or len(fields) != 4:
        raise InputError(f"{place} is above the line of counts, so it must be a comment, which begins with c")
    for row in body:
        if row.fields[0] not in ("e", "a") and number_of(row.fields[0]) is None:
            raise InputError(f"{row.place} must be an edge, which begins with e, or a comment, with c")
    return Row(place, fields[2:]), [Row(at, cells[cells[0] in ("e", "a") :]) for at, cells in body]


def _begins_with_counts(rows: list[Row], doubts: list[str]) -> bool:
    """A Gset file begins with its counts of sites and edges, which look like an edge."""
    numbers = [label for row in rows for label in map(label_of, row.fields[:2]) if isinstance(label, int)]
    if len(rows) < 2 or len(list(filter(None, rows[0].fields))) != 2 or len(numbers) != 2 * len(rows):
        return False
    (place, _), *body = rows
    sites, edges, *used = numbers
    fits = min(used) >= 0 and max(used) + (min(used) == 0) <= sites
    if all(len(row.fields) == 3 and row.fields[2] for row in body):
        if fits and edges != len(body):
            raise InputError(
                f"{place} promises {edges} edges, but {len(body)} follow; if it is an edge, add a weight"
            )
        return edges == len(body)
    if fits and edges == len(body) < sites:
        raise InputError(
            f"{place} may be an edge, or the counts of sites and edges; add a weight, or delete it"
        )
    if fits and edges == len(body):
        doubts.append(f"{place} is read as the counts of sites and edges; if it is an edge, add a weight")
    elif fits:
        doubts.append(
            f"{place} is read as an edge: as counts it would promise {edges} edges, not {len(body)}"
        )
    return fits and edges == len(body)


def _declared_sites(counts: Row, rows: list[Row], *, from_zero: bool) -> range:
    """They include those that no edge touches."""
    sites, edges = map(label_of, counts.fields[:2])
    if not isinstance(sites, int) or not isinstance(edges, int) or not 0 < sites <= MOST_SITES:
        raise InputError(f"{counts.place} must count the sites, from 1 to {MOST_SITES} sites, and the edges")
    if edges != len(rows):
        cause = "edges are missing" if edges > len(rows) else "there are too many"
        raise InputError(f"{counts.place} promises {edges} edges, but {len(rows)} follow: {cause}")
    declared = range(sites) if from_zero else range(1, sites + 1)
    for row in rows:
        if not all(label_of(field) in declared for field in row.fields[:2]):
            raise InputError(f"{row.place} has a site beyond the {sites} that {counts.place} promises")
    return declared


def _edge(row: Row) -> tuple[Label, Label, float]:
    if len(row.fields) not in (2, 3) or not all(row.fields):
        raise InputError(f"{row.place} must hold two sites and at most a weight")
    first, second = map(label_of, row.fields[:2])
    if any(isinstance(label, str) and number_of(label) is not None for label in (first, second)):
        raise InputError(f"{row.place} must begin with two sites, whose numbers are whole")
    if first == second:
        raise InputError(f"{row.place} joins a site to itself")
    weight = number_of(row.fields[2]) if len(row.fields) == 3 else 1.0
    if weight is None or not math.isfinite(weight):
        raise InputError(f"{row.place} has a weight that is not a finite number")
    return first, second, weight


def _oddities(rows: list[Row], labels: list) -> list[str]:
    """What is valid, but more often a mistake. Each kind is named at its first line."""
    found = []
    if 0 < len(bare := [row for row in rows if len(row.fields) == 2]) < len(rows):
        found.append(f"{bare[0].place} has no weight, unlike other lines, and counts as 1")
    if grouped := next((row for row in rows if any(map(_THOUSANDS.fullmatch, row.fields))), None):
        found.append(f"{grouped.place} is read with a decimal comma, not one between thousands")
    if all(isinstance(label, int) for label in labels):
        if after := next((b for a, b in itertools.pairwise(labels) if b > a + 1), None):
            row = next(row for row in rows if after in map(label_of, row.fields[:2]))
            found.append(f"{row.place} has site {after}, but no line has {after - 1}, so that is no site")
        indexed = all(
            row.fields[0] == str(n) and row.fields[2:] and row.fields[2].isdigit()
            for n, row in enumerate(rows)
        )
        if indexed and len({row.fields[2] for row in rows}) > 2:
            found.append(
                f"{rows[0].place} is read as two sites and a weight, though the first column may be an index"
            )
    return found
