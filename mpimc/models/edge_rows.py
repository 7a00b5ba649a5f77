"""Splits the lines of an edge list into fields, whichever program wrote them."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from mpimc.errors import InputError

Label = int | tuple[int, ...] | str

# A # within a name, a quotation or a cell starts no comment, and nor does a spreadsheet's #DIV/0! or #N/A.
_COMMENT = re.compile(r"""(?:^[\s"]*(?:[#%]|//|```|sep=)|(?<![,;"'])#)(?!N/A|NAME\?|[A-Z/0]+!)""")
_NAME_WITH_HASH = re.compile(r"[^\W\d]\w*#\w")
_TUPLE = re.compile(r"\((?:[^()]|\([^()]*\))*\)")  # a node of a networkx grid
_NUMPY_NUMBER = re.compile(r"np\.\w+\(([^()]*)\)")
_ATTRIBUTE = re.compile(r"""['"]+([^'"]*)['"]+\s*:\s*['"]*([^,}'"]*(?:,\d[^,}'"]*)?)""")


class Row(NamedTuple):
    place: str
    fields: list[str]


class Table(NamedTuple):
    rows: list[Row]
    separator: str


def table_of(content: str, doubts: list[str]) -> Table:
    """Without comments, empty rows and empty columns. A dictionary of attributes becomes its weight."""
    lines = []
    unused: list[str] = []
    for number, line in enumerate(content.split("\n"), 1):
        place = f"line {number} ({line.strip()[:60]!r})"
        bare, brace, attributes = _NUMPY_NUMBER.sub(r"\1", _without_comment(line)).partition("{")
        bare = _TUPLE.sub(lambda node: re.sub(r"\s", "", node[0]).replace(",", ":"), bare)
        weight = [_weight(attributes, place, unused)] if brace else []
        lines.append((place, bare.removesuffix('"') if brace else bare, weight))
    doubts += unused[:1]
    found = Counter(_separator(bare) for _, bare, _ in lines if bare.strip())
    separator = max(found, key=found.__getitem__, default=" ")
    split = [(place, _cells(bare, separator), weight) for place, bare, weight in lines]
    used = {column for _, cells, _ in split for column, cell in enumerate(cells) if cell}
    rows = [
        Row(place, [cell for column, cell in enumerate(cells) if column in used] + weight)
        for place, cells, weight in split
        if any(cells) or weight
    ]
    return Table(rows, separator)


def label_of(field: str) -> Label:
    if re.fullmatch(r"\([-\d:()]*\)", field):
        return tuple(map(int, re.findall(r"-?\d+", field)))
    if re.fullmatch(r"[-+]?\d{1,100}", field):  # a float would merge long identifiers
        return int(field)
    number = number_of(field)  # numpy.savetxt writes site 1 as 1.000000000000000000e+00
    return int(number) if number is not None and number.is_integer() else field


def number_of(field: str) -> float | None:
    try:
        return None if "_" in field else float(field.replace(",", "."))  # Python reads the name 1_2 as 12
    except ValueError:
        return None


def has_numbered_sites(row: Row) -> bool:
    return len(row.fields) > 1 and not any(isinstance(label_of(field), str) for field in row.fields[:2])


def _without_comment(line: str) -> str:
    within_names = {found.end() - 2 for found in _NAME_WITH_HASH.finditer(line)} if "#" in line else set()
    return line[
        : next((at.start() for at in _COMMENT.finditer(line) if at.start() not in within_names), None)
    ]


def _weight(attributes: str, place: str, unused: list[str]) -> str:
    """From what follows a dictionary's opening brace. As in networkx, it is 1 by default."""
    while (flat := re.sub(r"\{[^{}]*\}", "None", attributes)) != attributes:
        attributes = flat
    inside, brace, rest = attributes.partition("}")
    if not brace or rest.strip('",; \t|'):
        raise InputError(f"{place} must end with the brace that closes its attributes")
    values = {name: value.strip() for name, value in _ATTRIBUTE.findall(inside)}
    if inside.strip() and not values:
        raise InputError(f"{place} must have attributes such as {{'weight': 0.5}}")
    if names := sorted((name for name in values if name.lower() == "weight"), reverse=True):
        return values[names[0]]
    if numeric := [name for name, value in values.items() if number_of(value) is not None]:
        unused.append(f"{place} has no 'weight', so it counts as 1, whatever its {numeric[0]!r}")
    return "1"


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip() if separator == "\t" else line
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _separator(line: str) -> str:
    for separator in ";\t|":
        if separator in line.strip():
            return separator
    return "," if "," in line and not re.match(r"\s*\S+\s+[^\s,]+\s+[-+]?\d+,\d", line) else " "
