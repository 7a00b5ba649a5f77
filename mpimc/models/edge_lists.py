"""Reads a graph's edges as networkx, the Gset and DIMACS collections, and spreadsheets write them."""

import csv
import math
import re
from collections import Counter
from typing import NamedTuple

from mpimc import text
from mpimc.errors import InputError
from mpimc.models.networks import Edges

Label = int | tuple[int, ...] | str

_MOST_BYTES = 2**26
_COMMENT = re.compile(r'^[\s"]*(?:[#%]|//|```|sep=)|(?<![,;"])#')  # a cell such as #DIV/0! is none
_TUPLE = re.compile(r"\((?:[^()]|\([^()]*\))*\)")  # a node of a networkx grid
_NUMPY_NUMBER = re.compile(r"np\.\w+\(([^()]*)\)")
_WEIGHT_ATTRIBUTE = re.compile(r"""weight['"]+\s*:\s*['"]*([^,}'"]*(?:,\d[^,}'"]*)?)""", re.IGNORECASE)
_END_TITLE = re.compile(r"source|target|from|to|src|dst|[ijuv]|(?:node|site|vertex|spin)[ _]?[12abij]")
_WEIGHT_TITLE = re.compile(r"weights?|w|coupling|j_?ij")


class _Row(NamedTuple):
    place: str
    fields: list[str]


def read_edges(path: str) -> Edges:
    """Sites are in the order of their numbers or coordinates, and named ones as they first appear."""
    content = text.plain(text.decode(text.read_bytes(path, "graph file", _MOST_BYTES)))
    try:
        return _edges(content)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None


def _edges(content: str) -> Edges:
    if "\0" in content:
        raise InputError("it is not text; save the edges as CSV, or with networkx.write_edgelist")
    rows = _below_titles(_rows(content))
    if not rows:
        raise InputError("it lists no edges; each line must be like `0 1`, or `0 1 0.5` with a weight")
    declared = _declared_sites(rows)
    edges = [_edge(row) for row in rows[declared is not None :]]
    labels = list(dict.fromkeys(label for first, second, _ in edges for label in (first, second)))
    if declared is not None:  # also those that no edge touches
        labels = list(range(declared) if 0 in labels else range(1, declared + 1))
    elif len(kinds := {type(label) for label in labels}) > 1:
        rarest = min(kinds, key=[type(label) for label in labels].count)
        row = next(row for row in rows if rarest in map(type, map(_label, row.fields[:2])))
        raise InputError(f"{row.place} does not name its sites as the other lines do")
    elif kinds != {str}:
        labels.sort()
    site = {label: number for number, label in enumerate(labels)}
    return Edges(len(site), [(site[a], site[b]) for a, b, _ in edges], [weight for *_, weight in edges])


def _rows(content: str) -> list[_Row]:
    lines = [(number, line, *_without_python(line)) for number, line in enumerate(content.split("\n"), 1)]
    found = Counter(_separator(bare) for _, _, bare, _ in lines if bare.strip())
    separator = max(found, key=found.__getitem__, default=" ")
    split = [(number, line, _cells(bare, separator), weight) for number, line, bare, weight in lines]
    used = {column for _, _, cells, _ in split for column, cell in enumerate(cells) if cell}
    rows = [
        _Row(f"line {number} ({line.strip()[:60]!r})", [c for n, c in enumerate(cells) if n in used] + weight)
        for number, line, cells, weight in split
        if any(cells)
    ]
    if any(row.fields[0] == "p" and len(row.fields) == 4 for row in rows):  # DIMACS marks each line's kind
        kinds = {"p": slice(2, None), "c": slice(0)}
        rows = [
            _Row(place, kept)
            for place, fields in rows
            if (kept := fields[kinds.get(fields[0], slice(1, None))])
        ]
    return rows


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip() if separator == "\t" else line
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _without_python(line: str) -> tuple[str, list[str]]:
    """The line with no comment, no dictionary and no comma within a tuple, and the dictionary's weight."""
    line = _NUMPY_NUMBER.sub(r"\1", line)
    line, brace, attributes = _COMMENT.split(line)[0].partition("{")
    weight = _WEIGHT_ATTRIBUTE.search(attributes)
    line = _TUPLE.sub(lambda node: re.sub(r"\s", "", node[0]).replace(",", ":"), line)
    return line.removesuffix('"') if brace else line, [weight[1].strip()] if weight else []


def _separator(line: str) -> str:
    for separator in ";\t|":
        if separator in line.strip():
            return separator
    return "," if "," in line and not re.match(r"\s*\S+\s+[^\s,]+\s+[-+]?\d+,\d", line) else " "


def _below_titles(rows: list[_Row]) -> list[_Row]:
    """Without titles and the header, and with only the columns that the header gives to sites and weight."""
    numbered = next((n for n, row in enumerate(rows) if _has_numbered_sites(row)), None)
    header = next((n for n, row in enumerate(rows[:numbered]) if _is_header(row)), None)
    if header is None and numbered:
        if numbered > len(rows) - numbered + 1:  # too many for titles: these are sites with names
            return rows
        for row in rows[:numbered]:
            if len(row.fields) <= 3 and _number(row.fields[0]) is not None:  # an edge with a mistake
                return rows
        header = numbered - 1
    if header is None:
        return rows
    titles, body = [field.lower() for field in rows[header].fields], rows[header + 1 :]
    ends = [n for n, title in enumerate(titles) if _END_TITLE.fullmatch(title)][:2]
    if len(ends) < 2:
        ends = [n for n, title in enumerate(titles) if title][:2] if len(titles) > 2 else [0, 1]
    others = [n for n, title in enumerate(titles) if title and n > max(ends)]
    weights = [n for n, title in enumerate(titles) if _WEIGHT_TITLE.fullmatch(title)][:1]
    if not weights and (len(others) > 1 or not others):
        unused = [n for n, title in enumerate(titles) if not title or n < min(ends)]
        return [_Row(place, [f for n, f in enumerate(fields) if n not in unused]) for place, fields in body]
    columns = ends + (weights or others)
    for row in body:
        if len(row.fields) > len(titles):
            raise InputError(f"{row.place} has more columns than the header")
    return [_Row(place, [fields[n] if n < len(fields) else "" for n in columns]) for place, fields in body]


def _has_numbered_sites(row: _Row) -> bool:
    return len(row.fields) > 1 and not any(isinstance(_label(field), str) for field in row.fields[:2])


def _is_header(row: _Row) -> bool:
    titles = [field.lower() for field in row.fields]
    ends = sum(bool(_END_TITLE.fullmatch(title)) for title in titles)
    worded = all(_number(title) is None for title in titles)
    return worded and (ends > 1 or any(map(_WEIGHT_TITLE.fullmatch, titles[2:])))


def _declared_sites(rows: list[_Row]) -> int | None:
    """A Gset file begins with its counts of sites and edges, which look like an edge."""
    place, first, body = rows[0].place, list(filter(None, rows[0].fields)), rows[1:]
    ends = [[_label(field) for field in row.fields[:2]] for row in rows]
    numbers = [label for pair in ends for label in pair if isinstance(label, int)]
    if len(first) != 2 or not body or len(numbers) != 2 * len(rows):
        return None
    sites, edges, *used = numbers
    if min(used) < 0 or max(used) + (min(used) == 0) > sites:
        return None
    weighted = all(len(row.fields) == 3 for row in body)
    if edges == len(body) and (weighted or edges >= sites):
        return sites
    if edges == len(body):
        raise InputError(
            f"{place} may be an edge, or the counts of sites and edges; add a weight, or delete it"
        )
    if weighted:
        raise InputError(
            f"{place} promises {edges} edges, but {len(body)} follow; if it is an edge, add a weight"
        )
    return None


def _edge(row: _Row) -> tuple[Label, Label, float]:
    if len(row.fields) not in (2, 3) or not all(row.fields) or text.UNDECODED in "".join(row.fields[2:]):
        raise InputError(f"{row.place} must hold two sites and at most a weight")
    first, second = map(_label, row.fields[:2])
    if any(isinstance(label, str) and _number(label) is not None for label in (first, second)):
        raise InputError(f"{row.place} must begin with two sites, whose numbers are whole")
    if first == second:
        raise InputError(f"{row.place} joins a site to itself")
    weight = _number(row.fields[2]) if len(row.fields) == 3 else 1.0
    if weight is None or not math.isfinite(weight):
        raise InputError(f"{row.place} has a weight that is not a finite number")
    return first, second, weight


def _label(field: str) -> Label:
    if re.fullmatch(r"\([-\d:()]*\)", field):
        return tuple(map(int, re.findall(r"-?\d+", field)))
    number = _number(field)  # numpy.savetxt writes site 1 as 1.000000000000000000e+00
    return int(number) if number is not None and number.is_integer() else field


def _number(field: str) -> float | None:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return None
