"""Reads a sum of terms as OpenFermion prints it or saves it as text."""

import cmath
import functools
import re
from typing import NamedTuple

from mpimc import text
from mpimc.errors import InputError
from mpimc.models.options import MOST_SITES

Factor = tuple[int, str]  # a site, and the name of a site operator

_MOST_BYTES = 2**28
_HEADER = re.compile(r'\s*"?(\w+)Operator:"?')
_KINDS = {"Qubit": "qubits", "Ising": "qubits", "Fermion": "fermions", "Boson": "bosons"}
_TERM = re.compile(r"([^\[\]]*)\[([^\[\]]*)\]")
_FILLER = ' \t\n;,"+'  # between terms: OpenFermion's plus, and what a spreadsheet adds to a line
_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\deE])")
_SAVE_AS_TEXT = "save it with openfermion.save_operator(operator, name, plain_text=True), or print it"


class Written(NamedTuple):
    """A term's last factor acts first. Where no term has a factor, `kind` is qubits."""

    kind: str  # qubits, fermions or bosons
    terms: list[tuple[complex, tuple[Factor, ...]]]

    @property
    def sites(self) -> int:
        return 1 + max((site for _, factors in self.terms for site, _ in factors), default=0)


def read_terms(path: str, ladders: str = "fermions") -> Written:
    """Bosons print just as fermions do. `ladders` says which they are, in a file with no header."""
    raw = text.read_bytes(path, "terms file", _MOST_BYTES)
    try:
        return _terms(_content(raw), ladders)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None


def _content(raw: bytes) -> str:
    """The text without its comments."""
    if raw.startswith(b"\x89HDF"):
        raise InputError(
            "it is an HDF5 file; write one of its datasets, as HamLib stores them, to a text file"
        )
    content = text.plain(text.decode(raw))
    if re.search(r"[\0-\x08]", content):  # Python's marshal format is not safe to load
        raise InputError(f"it is not text, as OpenFermion's default .data file is not; {_SAVE_AS_TEXT}")
    if "SparsePauliOp" in content:
        raise InputError(
            "Qiskit's printed SparsePauliOp loses digits and has qubit 0 on the right;"
            " give the object itself to mpimc.solve, or see docs/models.md to write it as text"
        )
    return re.sub(r"#.*", "", "\n".join(content.splitlines()))


def _terms(content: str, ladders: str) -> Written:
    header = _HEADER.match(content)
    if header and header[1] not in _KINDS:
        raise InputError(f"it holds a {header[1]}Operator; mpimc reads those of qubits, fermions and bosons")
    kind = _KINDS[header[1]] if header else ladders if "^" in content else "qubits"
    terms: list[tuple[complex, tuple[Factor, ...]]] = []
    done = header.end() if header else 0
    has_decimal_commas = any(not _THOUSANDS.search(n) for n in re.findall(r"\d+,\d+", content))
    while term := _TERM.match(content, done):
        try:
            _require_one_meaning(term[1], not terms, has_decimal_commas)
            terms.append((_coefficient(term[1]), tuple(_factor(word, kind) for word in term[2].split())))
        except ValueError as problem:
            start = done + len(term[1]) - len(term[1].lstrip(_FILLER))
            raise InputError(f"term {len(terms)}, {_place(content, start)}: {problem}") from None
        done = term.end()
    rest = content[done:].lstrip(_FILLER)
    if not terms and rest.rstrip(_FILLER) in ("", "0"):
        raise InputError("the operator is zero: it has no terms")
    if rest:
        place = _place(content, len(content) - len(rest))
        raise InputError(f"{place} is not a term such as `-1.0 [Z0 Z1] +` or `0.5 [3^ 1] +`")
    if "+" in content[done:]:
        raise InputError("the file is truncated: it ends with a plus, and no term follows")
    return Written(kind, terms)


def _require_one_meaning(written: str, is_first: bool, has_decimal_commas: bool) -> None:
    """Of what stands before a term's bracket, where Python's `complex` or a default of 1 would guess."""
    earlier, newline, own = written.rpartition("\n")
    if re.search(r"J|(?<![\d.])j", written):
        raise ValueError("its coefficient must be a number, not a symbol; the imaginary unit is written 1j")
    if earlier.strip(_FILLER + "-"):
        raise ValueError("it is not on the line of a term; a constant is written as `1.5 []`")
    if written.lstrip(_FILLER).startswith("*") or not (is_first or newline or own.strip(' \t"')):
        raise ValueError("terms are added with a plus, and a product stands in one bracket, as in [Z0 Z1]")
    if (newline or is_first) and re.fullmatch(r'[\s"]*[;,][\s";,]*', own):
        raise ValueError("the cell of its coefficient is empty")
    if re.search(r"\([^j]*,[^j]*\)|\d,\d[^\";]*,\s*$", own):
        raise ValueError("its coefficient must be one number, such as 0.5 or (0.5-2j), not two with a comma")
    if _THOUSANDS.search(own) and not has_decimal_commas:
        raise ValueError("its comma may mark decimals or thousands; write a point, or leave it out")


def _coefficient(written: str) -> complex:
    """What stands between two terms: a plus or a minus, and a number unless that is 1."""
    number = re.sub(
        r"np\.(float|complex|u?int)\d+|(?<![\d.]) +| +(?![\d.])",
        "",
        written.strip(' \t\n;,"*').lstrip(_FILLER),
    ).replace(",", ".")
    sign, number = (-1, number[1:].lstrip()) if re.match(r"-\s*(\(|$|-|\n)", number) else (1, number)
    try:
        value = sign * complex(number or 1)
    except ValueError:
        raise ValueError("its coefficient must be a number such as 0.5, 1e-05 or (0.5-2j)") from None
    if not cmath.isfinite(value):
        raise ValueError("its coefficient is not finite")
    return value


@functools.lru_cache(2**14)
def _factor(word: str, kind: str) -> Factor:
    if kind == "qubits":
        if pauli := re.fullmatch(r"([XYZ])([0-9]{1,9})", word, re.IGNORECASE):
            return _site(pauli[2]), pauli[1].lower()
        raise ValueError(f"{word!r} is not a Pauli matrix on a site, such as X0")
    if ladder := re.fullmatch(r"([0-9]{1,9})(\^?)", word):
        return _site(ladder[1]), ("c" if kind == "fermions" else "b") + "+" * len(ladder[2])
    raise ValueError(f"{word!r} is not an operator of {kind}, such as 3 or 3^")


def _site(digits: str) -> int:
    if int(digits) >= MOST_SITES:
        raise ValueError(f"site {digits} is out of range: sites count from 0 to {MOST_SITES - 1}")
    return int(digits)


def _place(content: str, start: int) -> str:
    number, line = content.count("\n", 0, start) + 1, content[start : start + 60].partition("\n")[0]
    return f"line {number} ({line.strip()!r})"
