"""Tells an edge list's titles and header from its edges.

A line that may be either is refused, or else `doubts` gains a sentence that says how it was read.
"""

import itertools
import re
from collections import Counter

from mpimc.errors import InputError
from mpimc.models.edge_rows import Row, Table, has_numbered_sites, label_of, number_of

_END_TITLE = re.compile(r"source|target|from|to|src|dst|[ijuv]|(?:node|site|vertex|spin)[ _]?[12abij]")
_WEIGHT_TITLE = re.compile(r"weights?|w|coupling|j_?ij")
_TAG_TITLE = re.compile(r"key|id|index|label|name|type|colou?r")
_IF_HEADER = "if it is a header, put # before it; if not, put a header such as source,target above it"


def edge_rows(table: Table, doubts: list[str]) -> list[Row]:
    """The rows below any titles and header, with only the columns of the sites and the weight."""
    rows = table.rows
    lone = list(itertools.takewhile(_is_lone_title, rows[:-1]))
    doubts += _skipped(lone)
    if not (rows := rows[len(lone) :]):
        return rows
    if _is_pandas_header(table._replace(rows=rows), doubts):
        titles = ["" if not field else ("source", "target", "weight")[int(field)] for field in rows[0].fields]
        return _columns(Row(rows[0].place, titles), rows[1:], doubts)
    numbered = next((n for n, row in enumerate(rows) if has_numbered_sites(row)), len(rows))
    if numbered < len(rows) and numbered <= len(rows) - numbered + 1:  # more would be sites with names
        header = next((n for n in range(numbered) if _has_known_titles(rows[n])), numbered - 1)
    else:
        header = _header_above_names(rows, doubts)
    if header < 0:
        return rows
    known, width = _has_known_titles(rows[header]), len(rows[-1].fields)
    for row in rows[: header + (not known)]:
        if _may_be_edge(row) and (not known or len(list(filter(None, row.fields))) == width):
            raise InputError(
                f"{row.place} is neither an edge like the others nor a title; mend it, or put # before it"
            )
    doubts += _skipped(rows[:header])
    return _columns(rows[header], rows[header + 1 :], doubts)


def _is_lone_title(row: Row) -> bool:
    return len(list(filter(None, row.fields))) == 1 and not _may_be_edge(row)


def _skipped(titles: list[Row]) -> list[str]:
    below = f", and so is each line down to {titles[-1].place}" if len(titles) > 1 else ""
    return [f"{row.place} is skipped as a title{below}" for row in titles[:1]]


def _may_be_edge(row: Row) -> bool:
    """As `O 1` and `0-1` are, which have a slip of the finger."""
    words = re.findall(r"[\w.]+", " ".join(row.fields))
    return len(words) <= 3 and any(number_of(word) is not None for word in words)


def _has_known_titles(row: Row) -> bool:
    titles = [field.lower() for field in row.fields]
    ends = sum(bool(_END_TITLE.fullmatch(title)) for title in titles)
    worded = all(number_of(title) is None for title in titles)
    return worded and (ends > 1 or any(map(_WEIGHT_TITLE.fullmatch, titles[2:])))


def _is_pandas_header(table: Table, doubts: list[str]) -> bool:
    """pandas heads unnamed columns 0,1 or 0,1,2, which are also an edge from site 0 to site 1."""
    (place, fields), *body = table.rows
    indexed = not fields[0]
    if fields[indexed:] not in (["0", "1"], ["0", "1", "2"]) or not body:
        return False
    if indexed:
        return True
    if any(len(row.fields) != len(fields) for row in body):
        return False
    counts = Counter(frozenset(map(label_of, row.fields[:2])) for row in body)
    again = counts.pop(frozenset([0, 1]), 0)
    # As an edge it would be listed more often than any other, or be the only weight written without its .0.
    stands_out = (again > 0 and again >= max(counts.values(), default=2)) or (
        len(fields) == 3
        and all(re.search("[.,e]", row.fields[2]) for row in body)
        and any(re.search("[.,]0$", row.fields[2]) for row in body)
    )
    names = not any(isinstance(label_of(field), int) for row in body for field in row.fields[:2])
    if names or (stands_out and table.separator != " "):  # networkx writes spaces, and no header
        doubts.append(f"{place} is skipped as pandas's header; if it is an edge, put source,target above it")
        return True
    if stands_out or table.separator != " ":
        doubts.append(f"{place} is read as an edge, though pandas writes such a header; {_IF_HEADER}")
    return False


def _header_above_names(rows: list[Row], doubts: list[str]) -> int:
    """-1 if there is none. Sites have names here, so a title is a name that no other line has."""
    uses = Counter(field for fields in {tuple(row.fields) for row in rows} for field in set(fields))
    width, alone = len(rows[-1].fields), 0
    while alone < len(rows):
        row = rows[alone]
        recurs = any(uses[field] > 1 for field in row.fields[:2] if field)
        letters = len(row.fields) == 2 and all(len(field) == 1 for field in row.fields)
        if _has_known_titles(row) and (len(row.fields) > 2 or not (recurs or (letters and alone))):
            if letters:
                doubts.append(
                    f"{row.place} is skipped as a header; if it is an edge, put source,target above it"
                )
            return alone
        if recurs or (len(row.fields) == width > 2 and number_of(row.fields[-1]) is not None):
            break
        alone += 1
    first, body = rows[0], rows[1:]
    others = {field for row in body for field in row.fields[:2]}
    stem, *stems = set(map(_stem, first.fields[:2]))
    if alone and body and first.fields[1:] and len(stem) > 1 and not stems and stem not in map(_stem, others):
        return 0  # as atom1,atom2 is
    if alone and body and len(first.fields) > 2:  # words where the others have numbers
        wrong = [n for n, row in enumerate(rows[:alone]) if len(row.fields) == width]
        if wrong and number_of(rows[-1].fields[-1]) is not None:
            return wrong[-1]
        if not first.fields[0]:  # the column of pandas's or R's index has no title
            return 0
    elif alone and body and len(first.fields) == 2:
        if not set(map(_form, first.fields)) <= set(map(_form, others)):
            raise InputError(f"{first.place} names two sites unlike all the others; {_IF_HEADER}")
        doubts.append(f"{first.place} is read as an edge, though no other joins its sites; {_IF_HEADER}")
    elif _has_known_titles(first):
        doubts.append(f"{first.place} is read as an edge, since other lines have its sites; {_IF_HEADER}")
    return -1


def _stem(name: str) -> str:
    return re.sub(r"[ _]?\d+$|[ _]\w$|(?<=[a-z])[A-Z]$", "", name)


def _form(name: str) -> str:
    """The pattern of its capitals, small letters and digits, as in Aa+ for Medici."""
    kinds = "".join("A" if c.isupper() else "a" if c.isalpha() else "0" if c.isdigit() else c for c in name)
    return re.sub("0+", "0", re.sub(r"([Aa])\1+", r"\1+", kinds))


def _columns(header: Row, body: list[Row], doubts: list[str]) -> list[Row]:
    titles = [field.lower() for field in header.fields]
    ends = [n for n, title in enumerate(titles) if _END_TITLE.fullmatch(title)]
    weights = [n for n, title in enumerate(titles) if _WEIGHT_TITLE.fullmatch(title)]
    if len(ends) > 2 and "J" in header.fields:  # the coupling, beside i and j
        ends.remove(coupling := header.fields.index("J"))
        weights.append(coupling)
    weights = [n for n in weights if titles[n] == "weight"] or weights
    if len(ends) > 2 or len(weights) > 1:
        raise InputError(f"{header.place} must name one column each for source, target and weight")
    guessed = len(ends) < 2
    if guessed:
        ends = [n for n, title in enumerate(titles) if title and n not in weights][:2]
        ends = ends if len(ends) == 2 else [0, 1]
    others = [n for n, title in enumerate(titles) if title and n not in ends]
    if others and not weights:
        numeric = [
            n for n in others if any(number_of(f) is not None for r in body for f in r.fields[n : n + 1])
        ]
        weights = [n for n in numeric if n > max(ends) and not _TAG_TITLE.fullmatch(titles[n])]
        if len(weights) > 1:
            raise InputError(
                f"{header.place} has several columns that may be the weight; call one of them weight"
            )
        guessed = True
    if guessed:
        weight = f", and the weight in column {weights[0] + 1}" if weights else ""
        doubts.append(
            f"{header.place} is skipped as a header, "
            f"with the sites in columns {ends[0] + 1} and {ends[1] + 1}{weight}"
        )
    rows = []
    for place, fields in body:
        if fields == header.fields:
            raise InputError(f"{place} repeats the header")
        # Without a title for it, the weight is what follows the last title.
        untitled = fields[max(ends + others) + 1 :]
        if any(untitled) and weights:
            raise InputError(f"{place} has more columns than the header")
        chosen = [fields[n] if n < len(fields) else "" for n in ends + weights]
        rows.append(Row(place, chosen + list(filter(None, untitled))))
    return rows
