"""`mpimc.check`: tests that an operator's parts agree with each other, and explains where they do not.

Each test is a function that returns what it confirmed, or raises InputError with what is wrong.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpimc.checking.jumps import MOST_STATES
from mpimc.errors import InputError
from mpimc.interface.family import Check, Family, family_of
from mpimc.states.space import UserFunction


class Finding(NamedTuple):
    name: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Report:
    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def __str__(self) -> str:
        lines = [f"{'ok' if f.passed else 'FAILED':6}  {f.name}: {f.detail}" for f in self.findings]
        failed = sum(not finding.passed for finding in self.findings)
        verdict = f"{failed} of {len(lines)} checks failed" if failed else "every check passed"
        return "\n".join([*lines, "", verdict])


def report_on(family: Family) -> Report:
    if family.small is None or family.small is family.operator:
        return Report(tuple(_examine(family, "")))
    return Report((*_examine(family_of(family.small), "small, "), *_examine(family, "operator, ")))


def _examine(family: Family, prefix: str) -> Iterator[Finding]:
    try:
        states, scope = family.states_to_check(MOST_STATES)
    except InputError as problem:
        yield Finding(prefix + family.definition, False, str(problem))
        return
    yield Finding(prefix + family.definition, True, f"finite and in range on {scope}")
    for name, test in (*family.checks(states), *_function_tests(family, states)):
        try:
            yield Finding(prefix + name, True, test())
        except InputError as problem:
            yield Finding(prefix + name, False, str(problem))


def _function_tests(family: Family, states: np.ndarray) -> Iterator[Check]:
    operator, space = family.operator, family.space

    def finite(name: str, function: UserFunction) -> str:
        values = space.evaluate(name, states, function)
        if name == "guide" and len(values) != 1:
            raise InputError("it must return one number, the logarithm of the guide")
        return f"finite, from {values.min():.4g} to {values.max():.4g}"

    def labels(name: str, function: UserFunction, least: int, most: int) -> str:
        values = space.evaluate(name, states, function)
        wrong = ((values < least) | (values > most) | (values != values.round())).any(axis=0)
        if len(values) != 1 or wrong.any():
            n = wrong.argmax()
            returned = ", ".join(f"{value:g}" for value in values[:, n])
            raise InputError(
                f"it must return one whole number from {least} to {most}, but gives {returned}"
                f" for state {space.for_user(states)[n].tolist()}"
            )
        return f"whole numbers from {least} to {most}"

    for name in ("guide", "tests"):
        if function := getattr(operator, name):
            yield name, functools.partial(finite, name, function)
    if operator.groupings:
        yield "groupings", functools.partial(labels, "groupings", operator.groupings, -1, 1)
    for title, histogram in operator.histograms.items():
        name = f"histogram {title!r}"
        yield name, functools.partial(labels, name, histogram.bin, 0, len(histogram.centres) - 1)
