"""Samples generated problems, and compares what is marked reliable with an answer that was not sampled.

    python analysis/blind_study.py rows.jsonl --seeds 1000 1025     # runs, and adds to the file
    python analysis/blind_study.py rows.jsonl                       # prints the table
    python analysis/blind_study.py large.jsonl --large --seeds 1 3  # the same at 40 to 400 sites
    python analysis/blind_study.py more.jsonl --measured --seeds 1 3  # with labels and a response; or --large

A seed picks the problem, the run's own seed, and the population. Several processes may share one file if
their seeds differ. A problem that the file has already is skipped, unless --seconds cut it short and now
allows more. Develop with --developing, which leaves out the generators that are kept aside.
"""

import argparse
import json
import signal
import time
import zlib
from pathlib import Path

import numpy as np
from blind import large, measured, molecules, products, sparse, sums
from blind.large.solvable import disguised
from common import print_head, print_row

import mpimc

AMPLE, WRONG = 20_000, 4.5
_ROUNDING = 1e-12  # of a known level
# By seed: (particles, bits of the dimension, most CPU seconds). Small populations are where errors fail.
POPULATIONS = [(AMPLE, 17, 60), *[(200, 14, 6), (600, 14, 6), (2000, 15, 8)] * 2, (2000, 15, 8)]
FEWEST_SITES, MOST_SITES = 40, 400
MODULES = (sums, products, sparse, molecules, large)
KEPT_ASIDE = [generator for module in MODULES for generator in module.KEPT_ASIDE]
GENERATORS = [generator for module in MODULES for generator in module.GENERATORS] + KEPT_ASIDE
LARGE = large.GENERATORS + large.KEPT_ASIDE


def _random_for(generator, seed):
    return np.random.default_rng([seed, zlib.crc32(generator.__name__.encode())])


def trial(generator, seed, population=None, measures=False, **settings):
    """One problem. `z` and `reliable` have its eigenvalues, its expectation values and any response."""
    particles, bits, seconds = (
        population or POPULATIONS[(seed + zlib.crc32(generator.__name__.encode())) % len(POPULATIONS)]
    )
    operator, eigenpairs = generator(_random_for(generator, seed), bits)
    if measures:
        operator = measured.with_response(measured.with_labels(operator), _random_for(trial, seed))
    exact, labels = mpimc.exact(operator, eigenpairs), []

    def compared(found):
        if measures:  # with more levels, since a run may list other members of a degenerate one
            more = mpimc.exact(operator, min(eigenpairs + 6, exact.dimension))
            labels.extend(measured.label_counts(found, more.eigenvalues, more.errors, more.labels))
        pairs = [(found, exact, "eigenvalues")] + [
            (one, exact.expectations[key], "values") for key, one in found.expectations.items()
        ]
        z = [
            _distances(getattr(a, field), getattr(b, field)) / np.hypot(a.errors, b.errors)
            for a, b, field in pairs
        ]
        reliable = [a.reliable & b.reliable for a, b, _ in pairs]
        for a, b in zip(found.responses.values(), exact.responses.values(), strict=True):
            z.append([abs(a.value - b.value) / np.hypot(a.error, b.error)])
            reliable.append([a.reliable and b.reliable])
        return np.concatenate(z), np.concatenate(reliable)

    settings = {"eigenpairs": eigenpairs, "particles": particles, "seed": seed, "target_error": 1} | settings
    row = _sampled(operator, compared, seconds * (1 + 4 * measures), settings)
    return {"generator": generator.__name__} | row | ({"labels": labels} if labels else {})


def large_problem(generator, seed, sites=None):
    random = _random_for(generator, seed)
    drawn = round(FEWEST_SITES * (MOST_SITES / FEWEST_SITES) ** random.random())
    problem = generator(random, sites or drawn)
    return problem if generator in measured.LARGE else disguised(problem, random)


def large_trial(generator, seed, particles=None, seconds=np.inf):
    """Without a number of particles, every setting is the default."""
    given, labels = large_problem(generator, seed), []
    problem = given.problem if generator in measured.LARGE else given

    def compared(found):
        is_product = problem.which == "magnitude"
        values, errors = (
            (found.log_abs, found.relative_errors) if is_product else (found.eigenvalues, found.errors)
        )
        z = abs(values - problem.levels) / np.hypot(errors, _ROUNDING * abs(problem.levels))
        if problem is given:
            return z, found.reliable
        labels.extend(measured.label_counts(found, problem.levels, 0, given.labels, is_product))
        value, error, reliable = found.responses["response"][:3]
        miss = abs(value - given.response) / np.hypot(error, measured.PRECISION * given.response)
        return np.r_[z, miss], np.r_[found.reliable, reliable]

    settings = {"eigenpairs": len(problem.levels), "particles": particles, "seed": seed}
    row = _sampled(given.operator(), compared, seconds, settings | {"target_error": particles and 1})
    row |= {"labels": labels} if labels else {}
    return {"generator": generator.__name__, "sites": len(problem.sizes), "allowed": min(seconds, 1e9)} | row


def _sampled(operator, compared, seconds, settings):
    """A target error of 1 is the loosest: the run goes on only while a check asks for more iterations."""
    began, deadline, eigenpairs = time.process_time(), [], settings["eigenpairs"]

    def stop_in_time(now):
        """The clock starts with the run's second iteration, after any compiling."""
        if now.stage == "run" and now.iteration > 1:
            deadline[:] = deadline or [time.process_time() + seconds]
            if time.process_time() > deadline[0]:
                signal.raise_signal(signal.SIGUSR1)

    row = {name: settings[name] for name in ("seed", "particles", "eigenpairs")}
    try:
        found = mpimc.solve(operator, progress=stop_in_time, **settings)
    except mpimc.RunError as problem:
        return row | {"z": [0] * eigenpairs, "reliable": [False] * eigenpairs, "warnings": [str(problem)]}
    if found.status != "complete" and not (deadline and time.process_time() > deadline[0]):
        raise SystemExit("stopped by a signal; the same command goes on from this problem")
    with np.errstate(all="ignore"):
        z, reliable = compared(found)
    return row | {
        "z": np.nan_to_num(z).tolist(),
        "reliable": reliable.tolist(),
        "stopped": found.status != "complete",
        "relative_errors": np.nan_to_num(found.relative_errors).tolist(),
        "direct": found.direct,
        "iterations": found.iterations,
        "seconds": round(time.process_time() - began, 1),
        "warnings": list(found.warnings),
    }


def _distances(values, truths):
    """A conjugate pair has no order, so either member will do."""
    return abs(values - np.array([truths, np.conj(truths)])).min(axis=0)


def summary(rows):
    """(problems, reliable values, wrong ones, rms z, ample or large problems, the solved ones)."""
    z = np.array([x for row in rows for x, sure in zip(row["z"], row["reliable"], strict=True) if sure])
    ample = [row for row in rows if "sites" in row or row["particles"] >= AMPLE]
    good = sum(
        all(row["reliable"][: row["eigenpairs"]]) and max(row["z"][: row["eigenpairs"]]) < WRONG
        for row in ample
    )
    return (
        len(rows),
        len(z),
        int((z > WRONG).sum()),
        float(np.sqrt(np.mean(z**2))) if len(z) else 0,
        len(ample),
        good,
    )


def print_table(rows):
    print_head(["Generator", "Problems", "Values", "Reliable", "Wrong", "rms z", "Ample: right and reliable"])
    groups = {
        g.__name__ + " (kept aside)" * (g in KEPT_ASIDE): [r for r in rows if r["generator"] == g.__name__]
        for g in GENERATORS + measured.LARGE
    }
    groups["all kept aside"] = [row for name, group in groups.items() if "aside" in name for row in group]
    for name, group in (groups | {"all": rows}).items():
        if group:
            problems, reliable, wrong, rms, ample, good = summary(group)
            values = sum(len(row["z"]) for row in group)
            print_row(name, problems, values, reliable, wrong, f"{rms:.2f}", f"{good} of {ample}")


def print_large_table(rows):
    """A run that was cut short counts as it stood."""
    print_head(["Generators", "Problems", "Cut short", "Values", "Right and reliable", "Wrong", "rms z"])
    aside = {g.__name__ for g in KEPT_ASIDE}
    groups = {
        "open": [row for row in rows if row["generator"] not in aside],
        "kept aside": [row for row in rows if row["generator"] in aside],
        "all": rows,
    }
    for name, group in groups.items():
        problems, reliable, wrong, rms, _, _ = summary(group)
        stopped, values = sum(row.get("stopped", 0) for row in group), sum(len(row["z"]) for row in group)
        print_row(name, problems, stopped, values, reliable - wrong, wrong, f"{rms:.2f}")


def read_rows(path):
    """The last of each problem."""
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return {(row["generator"], row["seed"]): row for row in rows}


def is_done(row, seconds):
    return row is not None and not (row.get("stopped") and row.get("allowed", np.inf) < seconds)


def main():
    arguments = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument("rows", type=Path)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 0), metavar=("FIRST", "END"))
    arguments.add_argument("--only", nargs="+", metavar="GENERATOR")
    arguments.add_argument("--developing", action="store_true")
    arguments.add_argument("--large", action="store_true")
    arguments.add_argument("--measured", action="store_true")
    arguments.add_argument(
        "--particles", type=int, help="for large problems, in place of the default settings"
    )
    arguments.add_argument(
        "--seconds", type=float, default=np.inf, help="of CPU for a large run, after its pilot"
    )
    given = arguments.parse_args()
    chosen = [
        g
        for g in GENERATORS
        if (g.__name__ in given.only if given.only else (g in LARGE) == given.large)
        and not (given.developing and g in KEPT_ASIDE)
    ]
    if given.measured and not given.only:
        chosen = measured.LARGE if given.large else [g for g in chosen if g not in sparse.GENERATORS]
    for seed in range(*given.seeds):
        # In a random order, so that an unfinished seed favours no kind of problem.
        for generator in np.random.default_rng(seed).permutation(chosen):
            if is_done(read_rows(given.rows).get((generator.__name__, seed)), given.seconds):
                continue
            row = (
                large_trial(generator, seed, given.particles, given.seconds)
                if generator in LARGE + measured.LARGE
                else trial(generator, seed, measures=given.measured)
            )
            with given.rows.open("a") as file:
                print(json.dumps(row), file=file)
    rows = list(read_rows(given.rows).values())
    print_table(rows)
    if counts := [row["labels"] for row in rows if "labels" in row]:
        print("\n{} reliable levels have labels, and those of {} are wrong.".format(*np.sum(counts, axis=0)))
    if sized := [row for row in rows if "sites" in row]:
        print()
        print_large_table(sized)


if __name__ == "__main__":
    main()
