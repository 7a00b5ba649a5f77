"""Samples generated problems, and compares what is marked reliable with the deterministic solver's answer.

    python analysis/blind_study.py rows.jsonl --seeds 1000 1025     # runs, and adds to the file
    python analysis/blind_study.py rows.jsonl                       # prints the table

A seed picks the problem, the run's own seed, and the population. Several processes may share one file if
their seeds differ. Develop with --developing, which leaves out the generators that are kept aside.
"""

import argparse
import json
import signal
import time
import zlib
from pathlib import Path

import numpy as np
from blind import products, sparse, sums
from common import print_head, print_row

import mpimc

AMPLE, WRONG = 20_000, 4.5
# By seed: (particles, bits of the dimension, most CPU seconds). Small populations are where errors fail.
POPULATIONS = [(AMPLE, 17, 60), *[(200, 14, 6), (600, 14, 6), (2000, 15, 8)] * 2, (2000, 15, 8)]
MODULES = (sums, products, sparse)
KEPT_ASIDE = [generator for module in MODULES for generator in module.KEPT_ASIDE]
GENERATORS = [generator for module in MODULES for generator in module.GENERATORS] + KEPT_ASIDE


def trial(generator, seed, population=None, **settings):
    """One problem. `z` and `reliable` have its eigenvalues, and then its expectation values."""
    name = generator.__name__
    particles, bits, seconds = (
        population or POPULATIONS[(seed + zlib.crc32(name.encode())) % len(POPULATIONS)]
    )
    operator, eigenpairs = generator(np.random.default_rng([seed, zlib.crc32(name.encode())]), bits)
    began = time.process_time()
    exact, deadline = mpimc.exact(operator, eigenpairs), []

    def stop_in_time(now):
        """The clock starts with the run's second iteration, after any compiling."""
        if now.stage == "run" and now.iteration > 1:
            deadline[:] = deadline or [time.process_time() + seconds]
            if time.process_time() > deadline[0]:
                signal.raise_signal(signal.SIGUSR1)

    row = {"generator": name, "seed": seed, "particles": particles, "eigenpairs": eigenpairs}
    try:
        # The loosest target: it goes on only while a check asks for more iterations.
        found = mpimc.solve(
            operator,
            eigenpairs=eigenpairs,
            particles=particles,
            target_error=1,
            seed=seed,
            progress=stop_in_time,
            **settings,
        )
    except mpimc.RunError as problem:
        return row | {"z": [0] * eigenpairs, "reliable": [False] * eigenpairs, "warnings": [str(problem)]}
    pairs = [(found, exact, "eigenvalues")] + [
        (one, exact.expectations[key], "values") for key, one in found.expectations.items()
    ]
    with np.errstate(all="ignore"):
        z = [
            _distances(getattr(a, field), getattr(b, field)) / np.hypot(a.errors, b.errors)
            for a, b, field in pairs
        ]
    return row | {
        "z": np.nan_to_num(np.concatenate(z)).tolist(),
        "reliable": np.concatenate([a.reliable & b.reliable for a, b, _ in pairs]).tolist(),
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
    """(problems, reliable values, wrong ones, rms z, ample problems, those all right and reliable)."""
    z = np.array([x for row in rows for x, sure in zip(row["z"], row["reliable"], strict=True) if sure])
    ample = [row for row in rows if row["particles"] >= AMPLE]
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
        for g in GENERATORS
    }
    for name, group in (groups | {"all": rows}).items():
        if group:
            problems, reliable, wrong, rms, ample, good = summary(group)
            values = sum(len(row["z"]) for row in group)
            print_row(name, problems, values, reliable, wrong, f"{rms:.2f}", f"{good} of {ample}")


def main():
    arguments = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    arguments.add_argument("rows", type=Path)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 0), metavar=("FIRST", "END"))
    arguments.add_argument("--only", nargs="+", metavar="GENERATOR")
    arguments.add_argument("--developing", action="store_true")
    given = arguments.parse_args()
    chosen = [
        g
        for g in GENERATORS
        if g.__name__ in (given.only or [g.__name__]) and not (given.developing and g in KEPT_ASIDE)
    ]
    for seed in range(*given.seeds):
        for generator in chosen:
            row = json.dumps(trial(generator, seed))
            with given.rows.open("a") as file:
                print(row, file=file)
    print_table([json.loads(line) for line in given.rows.read_text().splitlines()])


if __name__ == "__main__":
    main()
