"""From the series to what a user asked for: the operator's own eigenvalues, their gaps, and what to doubt."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpimc.interface.tuning import Labels, Rung
from mpimc.statistics import evidence, health, ladder
from mpimc.statistics.estimates import Estimates, estimate
from mpimc.statistics.expectations import Expected, expectations
from mpimc.statistics.fewer_levels import never_mixed_in, with_fewer_vectors
from mpimc.statistics.labels import labels_of
from mpimc.statistics.order import Order, reported_order
from mpimc.statistics.paper import paper_estimate
from mpimc.statistics.question import Question
from mpimc.statistics.responses import Responded, responses
from mpimc.statistics.series import Series

LEAST_MEASURED = 2
_BOUND_ROUNDING = 1e-10  # of a sum of up to a million terms
_SETTLED, _NEGLIGIBLE = 4, 4  # relaxation times of a burn-in, and the ratio of a bias to such noise


@dataclass(frozen=True)
class Analysis:
    """values and errors are over exp(log_scale), so that they cannot overflow.

    A spread is the part of an error that bounds a bias, and so does not average away.
    """

    log_scale: float
    values: np.ndarray
    errors: np.ndarray
    spreads: np.ndarray
    gaps: np.ndarray
    gap_errors: np.ndarray
    gap_spreads: np.ndarray
    findings: Sequence[health.Finding]
    found: Estimates | None  # None if there is nothing to estimate from
    columns: np.ndarray  # which of its eigenvalues are reported
    slopes: np.ndarray | float = 1.0  # of the values with respect to those eigenvalues
    expected: dict[str, Expected] = field(default_factory=dict)
    responded: dict[str, Responded] = field(default_factory=dict)
    question: Question | None = None  # that `found` answers; it may have fewer levels than were wanted
    labels: Sequence[Labels] = ()
    rung: Rung | None = None  # with initiators: this analysis as it was before their bias was added

    def reliable(self, *more: health.Finding) -> np.ndarray:
        return ~np.any(
            [np.zeros(len(self.values), bool), *(f.affected for f in (*self.findings, *more))], axis=0
        )

    def spoilt(self, *kinds: health.Spoils) -> np.ndarray:
        spoiling = [f.affected for f in self.findings if f.check.spoils in kinds]
        return np.any([np.zeros(len(self.values), bool), *spoiling], axis=0)

    def without_nonsense(self) -> "Analysis":
        """With NaN for each value that means nothing, and for all that follows from it."""
        unknown = self.spoilt(health.Spoils.VALUE)
        blank, gaps = np.where(unknown, np.nan, 0), np.where(unknown[0] | unknown[1:], np.nan, 0)
        expected = {
            name: one._replace(values=one.values + blank, errors=one.errors + blank)
            for name, one in self.expected.items()
        }
        values = np.where(unknown, np.nan, self.values)
        return replace(
            self,
            values=values if values.imag.any() else values.real,
            errors=self.errors + blank,
            labels=[{} if lost else own for lost, own in zip(unknown, self.labels, strict=False)],
            gaps=self.gaps + gaps,
            gap_errors=self.gap_errors + gaps,
            expected=expected,
            responded={} if unknown[0] else self.responded,
        )

    @property
    def remedies(self) -> set[str]:
        return {f.remedy for f in (*self.findings, *(f for _, f in self.measured_findings))}

    @property
    def measured_findings(self) -> list[tuple[str, health.Finding]]:
        """Those of expectation values and responses, with their names."""
        measured: list[tuple[str, Any]] = [*self.expected.items(), *self.responded.items()]
        return [(name, finding) for name, one in measured for finding in one.findings]

    @property
    def precision(self) -> float:
        """The worst relative error. An eigenvalue that may be 0 is measured against the iterated ones."""
        if self.found is None:
            return np.inf
        sizes = np.where(
            abs(self.values) > 3 * self.errors,
            abs(self.values),
            abs(self.found.values[0] * np.ravel(self.slopes)[0]),
        )
        return float(np.max((self.errors / sizes)[: len(self.columns)]))


def analyse(series: Sequence[Series], question: Question) -> Analysis:
    analysis, tuning = _of_known_levels(series, question), question.tuning
    if not tuning.initiators or analysis.found is None or tuning.least_bias is None:
        return analysis
    scale = np.exp(analysis.log_scale)
    values, errors = np.r_[analysis.values.real, analysis.gaps], np.r_[analysis.errors, analysis.gap_errors]
    labels, least = [*analysis.labels], tuning.least_bias
    if tuning.predictions is not None:
        least = np.maximum(least, ladder.unrecovered(scale * analysis.values.real, tuning.predictions))
    rung = Rung(tuning.particles, scale * values, scale * errors, least, analysis.reliable(), labels)
    biased = _with_bias(analysis, [*(tuning.ladder or ()), rung], tuning.shift)
    others = [one for one in biased.findings if one.check.reads not in (evidence.Ladder, evidence.Flagged)]
    return replace(biased, rung=replace(rung, sound=replace(biased, findings=others).reliable()))


def _with_bias(analysis: Analysis, rungs: Sequence[Rung], shift: float) -> Analysis:
    bias, k = ladder.bias_of(rungs), len(analysis.values)
    shares = bias.sizes[:k] / abs(rungs[-1].values[:k] - shift)
    levels, gaps = np.split(bias.sizes / np.exp(analysis.log_scale), [k])
    # Noise that is far below the bias need not be known well, once the start has been forgotten.
    relaxation = analysis.question.relaxations.max() if analysis.question else 0
    is_settled = analysis.found is not None and analysis.found.burn_in >= _SETTLED * relaxation
    matters = ~(_NEGLIGIBLE * analysis.errors < levels) | (not is_settled)
    found = [
        one._replace(affected=one.affected & matters) if one.check is health.too_short else one
        for one in analysis.findings
    ]
    found = [one for one in found if one.check is not health.follower and one.affected.any()]
    return replace(
        analysis,
        errors=np.hypot(analysis.errors, levels),
        spreads=np.hypot(analysis.spreads, levels),
        gap_errors=np.hypot(analysis.gap_errors, gaps),
        gap_spreads=np.hypot(analysis.gap_spreads, gaps),
        findings=health.with_followers(
            found + health.findings(evidence.Ladder(bias.unbounded[:k], bias.measured, shares))
        ),
    )


def best_rung(unfinished: Analysis, question: Question) -> Analysis | None:
    """That of the last finished population, if it says more than the present one does so far."""
    if not (rungs := question.tuning.ladder):
        return None
    last, k = rungs[-1], question.eigenpairs
    (values, gaps), (errors, gap_errors) = np.split(last.values, [k]), np.split(last.errors, [k])
    doubts = health.findings(evidence.Unsound(~last.sound))
    bare = Analysis(0.0, values, errors, 0 * errors, gaps, gap_errors, 0 * gaps, doubts, None, np.arange(k))
    earlier = _with_bias(replace(bare, labels=last.labels), rungs, question.tuning.shift)
    trusted = earlier.reliable().sum() - unfinished.reliable().sum()
    is_closer = not (unfinished.errors * np.exp(unfinished.log_scale)).max() < earlier.errors.max()
    return earlier if trusted > 0 or (trusted == 0 and is_closer) else None


def _of_known_levels(series: Sequence[Series], question: Question) -> Analysis:
    """Levels that the pilot could not resolve, or whose vectors collapsed, are unknown. The others remain."""
    k, resolvable = question.eigenpairs, question._replace(eigenpairs=question.resolvable)
    # A run that has only just begun would add nothing but its burn-in.
    series = measurable(series, question.burn_in)
    if not series:
        return _nothing(k, "short")
    with contextlib.suppress(np.linalg.LinAlgError):
        return _with_unknowns(_analysis(series, resolvable), question, "unresolved")
    for fewer, lesser in with_fewer_vectors(series, question):
        with contextlib.suppress(np.linalg.LinAlgError):
            rest = _analysis(fewer, lesser)
            if question.tuning.rates is None or not never_mixed_in(series, fewer[0].P.shape[1]):
                rest = replace(rest, findings=_missing(np.ones(len(rest.values), bool), "mixed"))
            return _with_unknowns(rest, question, "singular")
    return _nothing(k, "singular")


def _analysis(series: Sequence[Series], question: Question) -> Analysis:
    k = question.eigenpairs
    with np.errstate(all="ignore"):
        if question.tuning.rates is None:
            paper = paper_estimate(series, k, question.burn_in)
            findings = health.findings(evidence.Paper(paper, question))
            return replace(_answer(paper.estimates, question), findings=findings)
        found = estimate(series, question)
        answer = _answer(found, question)
        expected = expectations(found, answer.columns, question) if question.parts else {}
        responded = responses(found, answer.columns[0], question) if question.responses else {}
        doubts = (evidence.Pilot(doubt, k) for doubt in question.tuning.doubts or ())
        findings = health.findings(
            evidence.Subspace(found, answer.columns, question), *doubts, *_bounded(answer, question)
        )
        findings = health.with_followers([*findings, *answer.findings])
        return replace(answer, findings=findings, expected=expected, responded=responded)


def _bounded(answer: Analysis, question: Question) -> list[evidence.Bounded]:
    if (bound := question.tuning.bound) is None:
        return []
    bound /= np.exp(answer.log_scale)
    shortfall = question.tuning.sign * (bound - answer.values[0].real) - _BOUND_ROUNDING * abs(bound)
    return [evidence.Bounded(shortfall / answer.errors[0], question.eigenpairs)]


def _with_unknowns(known: Analysis, question: Question, why: evidence.Why) -> Analysis:
    """With an entry for each eigenpair and each expectation value that was asked for."""
    k, count = question.eigenpairs, len(known.values)

    def widened(findings: Sequence[health.Finding]) -> list[health.Finding]:
        return [one._replace(affected=np.pad(one.affected, (0, k - count))) for one in findings]

    blank = np.full(count, np.nan)
    lost = Expected(blank, blank, _missing(np.ones(count, bool), why), blank)
    expected = {name: known.expected.get(name, lost) for name, _ in question.parts}
    if count == k:
        return replace(known, expected=expected)
    for name, one in expected.items():
        values, errors, spreads = (padded(x, k) for x in (one.values, one.errors, one.spreads))
        expected[name] = one._replace(
            values=values, errors=errors, spreads=spreads, findings=widened(one.findings)
        )
    numbers: dict[str, Any] = {
        name: padded(getattr(known, name), k) for name in ("values", "errors", "spreads")
    }
    numbers |= {name: padded(getattr(known, name), k - 1) for name in ("gaps", "gap_errors", "gap_spreads")}
    findings = [*widened(known.findings), *_missing(np.arange(k) >= count, why)]
    responded = {name: one._replace(findings=widened(one.findings)) for name, one in known.responded.items()}
    return replace(known, **numbers, findings=findings, expected=expected, responded=responded)


def _missing(levels: np.ndarray, why: evidence.Why) -> list[health.Finding]:
    return health.findings(evidence.Missing(levels, why))


def padded(array: np.ndarray, count: int) -> np.ndarray:
    """With NaN for each level that its last axis lacks."""
    return np.concatenate([array, np.full((*array.shape[:-1], count - array.shape[-1]), np.nan)], axis=-1)


def measurable(series: Sequence[Series], burn_in: int | None) -> list[Series]:
    least = max(
        2 * LEAST_MEASURED if burn_in is None else burn_in + LEAST_MEASURED,
        min(map(len, series[:-1]), default=0) // 2,
    )
    return [one for one in series if len(one) >= least]


def _nothing(k: int, why: evidence.Why) -> Analysis:
    unknown = np.full(k, np.nan)
    findings = _missing(np.ones(k, bool), why)
    gaps = unknown[1:]
    return Analysis(0.0, unknown, unknown, unknown, gaps, gaps, gaps, findings, None, np.arange(k))


def _answer(found: Estimates, question: Question) -> Analysis:
    k, tuning = question.eigenpairs, question.tuning
    errors = np.hypot(found.noise_of(found.noise, found.memories).errors, found.spreads)
    ranks = abs(found.values) if question.which == "magnitude" else found.values.real
    order = reported_order(found.values, ranks, errors)
    columns, rivals = order[:k], np.maximum.accumulate(ranks[order][::-1])[::-1][:k]
    labels = labels_of(found, columns, errors, question)
    findings = health.findings(Order(found.values, ranks, errors, columns, question.structure))
    # A noisy value that was not let past a precise one may yet belong in its place.
    spreads = np.hypot(found.spreads[columns], (rivals - ranks[columns]) / 2)
    errors = np.hypot(errors[columns], (rivals - ranks[columns]) / 2)
    sizes, log_scale = np.maximum(abs(found.values[columns]), 1e-300), found.log_scale / tuning.power
    ratios = tuning.sign * sizes ** (1 / tuning.power - 1)
    values, slopes = ratios * found.values[columns], ratios / tuning.power
    if tuning.shift:
        values = values + np.copysign(np.exp(np.log(abs(tuning.shift)) - log_scale), tuning.shift)
    if question.which == "magnitude":
        gaps, units = np.log(abs(values[0] / values[1:])), values
    else:
        gaps, units = abs(values[1:].real - values[0].real), np.ones(k)
    moves, ends = (found.noise[:, columns] * slopes / units).real, spreads * abs(slopes / units)
    noise = found.noise_of(moves[:, :1] - moves[:, 1:], found.memories[columns[1:]])
    # The ends of one unresolved level are as far apart as both their spreads.
    is_one_level = values[1:] == values[0]
    gap_spreads = np.where(is_one_level, ends[0] + ends[1:], np.hypot(ends[0], ends[1:]))
    return Analysis(
        log_scale=log_scale,
        values=values if values.imag.any() else values.real,
        errors=errors * abs(slopes),
        spreads=spreads * abs(slopes),
        gaps=gaps,
        gap_errors=np.where(is_one_level, gap_spreads, np.hypot(noise.errors, gap_spreads)),
        gap_spreads=gap_spreads,
        findings=findings,
        found=found,
        columns=columns,
        slopes=slopes,
        question=question,
        labels=labels,
    )
