"""The model `fcidump`: a molecule from the file format of Knowles and Handy, as its many writers make it."""

import contextlib
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from mpimc import text
from mpimc.errors import InputError
from mpimc.families.molecules.integrals import MOST_ORBITALS, packed_pairs
from mpimc.families.molecules.operator import MolecularOperator, WrongIrreps
from mpimc.interface.family import family_of
from mpimc.interruption import doing
from mpimc.memory import free_memory

_LINES_AT_ONCE, _LONGEST_LINE, _MOST_HEADER_LINES = 2**16, 2**16, 2000
_DISAGREEMENT = 1e-6  # between two listings of one integral; more is not rounding
_COPIES = 3  # of the integrals, while the operator is built
_SPELLINGS = str.maketrans("dD,;", "ee  ")
# Keys of the header that, unless they are 0 or false, announce what mpimc does not take.
_REFUSED = {
    "ST": "transcorrelated integrals, which are not Hermitian",
    "TREL": "relativistic integrals",
    "SYMLZ": "the integrals of complex orbitals with an Lz",
    "PROPBITLEN": "the integrals of complex orbitals with a wave vector",
}
_BLOCKS = ((0, 0), (1, 1), (0, 1), (0, 0), (1, 1))  # the spins of Molpro's αα, ββ, αβ, hα and hβ

Header = dict[str, list[str]]


def fcidump(
    file: str, electrons: int | None = None, sz: float | None = None, irrep: int | None = None, **more: Any
) -> MolecularOperator:
    try:
        with doing(f"reading {Path(file).name}"), _opened(file) as stream:
            lines = iter(lambda: stream.readline(_LONGEST_LINE), "")
            header, done = _read_header(lines)
            counts, body = _electrons(header, electrons, sz), _Body(header)
            while chunk := list(itertools.islice(lines, _LINES_AT_ONCE)):
                body.add(*_records(chunk, done))
                done += len(chunk)
        given: dict[str, Any] = body.keywords() | {"electrons": counts, "irrep": irrep, **more}
        try:
            operator = MolecularOperator(irreps=body.irreps, **given)
        except WrongIrreps:
            if irrep is not None:
                raise InputError(
                    "its ORBSYM is not a symmetry of its integrals, so it numbers no irrep"
                ) from None
            operator = MolecularOperator(**given)
        operator.one_body = operator.two_body = None  # it has its own copies
        family_of(operator)
    except (OSError, EOFError, zlib.error) as problem:
        raise InputError(f"cannot read {file}: {getattr(problem, 'strerror', None) or problem}") from None
    except InputError as problem:
        raise InputError(f"{file}: {problem}") from None
    return operator


@contextlib.contextmanager
def _opened(file: str) -> Iterator[IO[str]]:
    with open(file, "rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        yield io.TextIOWrapper(stream, text.encoding_of(stream.peek(4)[:4]), errors="replace")


def _read_header(lines: Iterator[str]) -> tuple[Header, int]:
    """Fortran's namelist, and how many lines it took."""
    parts: list[str] = []
    for number, line in enumerate(itertools.islice(lines, _MOST_HEADER_LINES), 1):
        line = text.plain(line).upper().partition("!")[0]
        if parts or re.match(r"\s*[&$]FCI", line):
            inside, *beyond = re.split(r"[&$]END|/|[&$]\s*$", line, maxsplit=1)
            parts.append(inside)
            if beyond and beyond[0].strip(" \t\n,/"):
                raise InputError(f"line {number} goes on after the end of the header")
            if beyond:
                _, *items = re.split(r"([A-Z]\w*)\s*=", " ".join(parts))
                values = (re.findall(r"[^\s,;]+", item) for item in items[1::2])
                return dict(zip(items[::2], values, strict=True)), number
    if parts:
        raise InputError("its header has no `&END` or `/`; it may have been cut short")
    raise InputError("it is not an FCIDUMP, which begins with `&FCI NORB=`")


def _integers(header: Header, key: str) -> list[int]:
    """`3*1` stands for three of them."""
    found = [re.fullmatch(r"(?:([0-9]{1,3})\*)?([-+]?[0-9]{1,9})", item) for item in header.get(key, [])]
    if not all(found):
        raise InputError(f"its header's {key} must be whole numbers, not {' '.join(header[key])[:40]!r}")
    return [int(item[2]) for item in found if item for _ in range(int(item[1] or 1))]


def _integer(header: Header, key: str) -> int:
    if len(found := _integers(header, key)) != 1:
        raise InputError(f"its header must give one whole number as {key}")
    return found[0]


def _is_set(header: Header, key: str) -> bool:
    return any(not re.fullmatch(r"\.?F\w*\.?|(\d+\*)?0+", item) for item in header.get(key, []))


def _electrons(header: Header, electrons: int | None, sz: float | None) -> tuple[int, int]:
    total = _integer(header, "NELEC") if electrons is None else electrons
    excess = round(2 * sz) if sz is not None else _integer(header, "MS2") if "MS2" in header else total % 2
    if sz is None and electrons is not None and (total + excess) % 2:  # the file's suits another count
        excess = total % 2
    if (total + excess) % 2 or abs(excess) > total:
        advice = "; give --sz or --electrons" * (sz is None)
        raise InputError(f"{total} electrons cannot have Sz = {Fraction(excess, 2)}{advice}")
    return (total + excess) // 2, (total - excess) // 2


def _records(chunk: list[str], before: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (value, i, j, k, l), and the number of each one's line."""
    lines = text.plain("".join(chunk)).replace("\x1a", "").translate(_SPELLINGS).split("\n")
    kept = [n for n, line in enumerate(lines) if line.strip() and line.lstrip()[0] not in "#!"]
    with contextlib.suppress(ValueError):
        if kept and (rows := np.loadtxt([lines[n] for n in kept], ndmin=2, comments=None)).shape[1] == 5:
            return rows, before + 1 + np.array(kept)
    rows = np.empty((len(kept), 5))
    for row, n in zip(rows, kept, strict=True):
        if "(" in lines[n]:
            raise InputError(
                f"line {before + n + 1} has a complex integral; mpimc takes those of real orbitals"
            )
        try:  # Fortran leaves out the E of an exponent with three digits
            fields = re.sub(r"(?<=\d)([-+]\d{3})\b", r"e\1", re.split("[#!]", lines[n])[0]).split()
            row[:] = np.array(fields, float).reshape(5)
        except ValueError:
            cut = "; it may have been cut short" * (not chunk[n].endswith("\n"))
            found = chunk[n].strip()[:60]
            raise InputError(
                f"line {before + n + 1} is not a value and four indices: {found!r}{cut}"
            ) from None
    return rows, before + 1 + np.array(kept, int)


class _Body:
    """The integrals so far. Those that no line has given are NaN."""

    def __init__(self, header: Header) -> None:
        for key, kind in _REFUSED.items():
            if _is_set(header, key):
                raise InputError(f"its header's {key} announces {kind}; mpimc does not take those")
        self._in_blocks = _is_set(header, "IUHF")
        self._interleaved = _is_set(header, "UHF") and not self._in_blocks
        self._last = _integer(header, "NORB")
        n, odd = divmod(self._last, 1 + self._interleaved)
        if odd or not 1 <= n <= MOST_ORBITALS:
            kind = "spin orbitals, an even number," if self._interleaved else "orbitals"
            raise InputError(
                f"NORB counts {kind} up to {MOST_ORBITALS << self._interleaved}, not {self._last}"
            )
        irreps = _integers(header, "ORBSYM")
        self.irreps = np.reshape(irreps, (n, -1)).T.squeeze() if len(irreps) == self._last > 1 else None
        spins, self._pairs, count = (
            1 + (self._in_blocks or self._interleaved),
            packed_pairs(n),
            n * (n + 1) // 2,
        )
        if (needed := _COPIES * 8 * (2 * spins - 1) * count**2) > free_memory():
            raise InputError(f"the integrals of {n} orbitals need {needed / 1e9:.3g} GB, which is not free")
        self._one, self._two = np.full((spins, count), np.nan), np.full((2 * spins - 1, count, count), np.nan)
        self._constants: list[float] = []

    def add(self, rows: np.ndarray, lines: np.ndarray) -> None:
        values, indices = rows[:, 0], rows[:, 1:]
        _require(np.isfinite(values), lines, "has a value that is not finite")
        in_range = (indices >= 0) & (indices <= self._last) & (indices == indices.round())
        _require(in_range.all(axis=1), lines, f"has an index that is not from 0 to NORB = {self._last}")
        given = (indices > 0).sum(
            axis=1
        )  # 4, 2 and 0 are integrals and the constant; 1 is an orbital's energy
        _require(
            (np.diff(1 * (indices > 0)) <= 0).all(axis=1) & (given != 3), lines, "has a 0 among its indices"
        )
        orbitals, spins = indices.astype(int) - 1, np.zeros(indices.shape, int)
        if self._interleaved:
            orbitals, spins = np.divmod(orbitals, 2)
            keeps = (spins[:, 0] == spins[:, 1]) & (spins[:, 2] == spins[:, 3])
            _require(keeps | (given < 2) | (values == 0), lines, "turns a spin, and mpimc conserves Sz")
            given[~keeps & (given > 1)] = 1
        elif self._in_blocks:
            block = len(self._constants) + np.cumsum(given == 0)
            fits = np.where(given == 4, block < 3, (given != 2) | (block == 3) | (block == 4))
            _require(fits, lines, "is not in its place among the five blocks of IUHF")
            spins = np.repeat(np.array(_BLOCKS)[block.clip(max=4)], 2, axis=1)
        self._constants += values[given == 0].tolist()
        s, t, one, two = spins[:, 0], spins[:, 2], given == 2, given == 4
        first, second = (
            self._pairs[orbitals[:, 0], orbitals[:, 1]],
            self._pairs[orbitals[:, 2], orbitals[:, 3]],
        )
        _store(self._one, (s[one], first[one]), values[one], lines[one])
        swapped = (s > t) | ((s == t) & (first < second))
        places = s + t, np.where(swapped, second, first), np.where(swapped, first, second)
        _store(self._two, tuple(each[two] for each in places), values[two], lines[two])

    def keywords(self) -> dict[str, Any]:
        separators = len(_BLOCKS) * self._in_blocks
        if len(self._constants) <= separators or np.isnan(self._one).all():
            raise InputError(
                "it seems to be cut short, since it lacks the one-electron integrals or the constant;"
                " if the constant is 0, end it with the line `0 0 0 0 0`"
            )
        if len(constants := {*self._constants} - {0.0}) > 1:
            raise InputError("it has several different constants, in lines that end in `0 0 0 0`")
        one, two = np.nan_to_num(self._one)[:, self._pairs], np.nan_to_num(self._two, copy=False)
        for block in two[::2]:
            block += np.tril(block, -1).T
        one_body, two_body = (one[0], two[0]) if len(one) == 1 else (one, two)
        return {"one_body": one_body, "two_body": two_body, "constant": sum(constants)}


def _store(array: np.ndarray, places: tuple[np.ndarray, ...], values: np.ndarray, lines: np.ndarray) -> None:
    earlier = array[places]
    array[places] = values
    differs = (abs(earlier - values) > _DISAGREEMENT) | (abs(array[places] - values) > _DISAGREEMENT)
    fault = "contradicts another line: H is not Hermitian, or the orbitals are not real"
    _require(~differs, lines, fault)


def _require(sound: np.ndarray, lines: np.ndarray, fault: str) -> None:
    if not sound.all():
        raise InputError(f"line {lines[sound.argmin()]} {fault}")
