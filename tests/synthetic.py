"""Series whose answers are known, for tests of the statistics."""

import dataclasses

import numpy as np
import scipy.signal

from mpimc.interface.tuning import Tuning
from mpimc.statistics.question import Question
from mpimc.statistics.series import YOUNG_SETS, Series


def correlated(shape, memory, seed):
    """Unit innovations that decay by `memory` a step: the sum of n has a variance of n / (1 - memory)²."""
    return scipy.signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=shape), axis=0)


def series_of(Q):
    count, k, _ = Q.shape
    zeros, identity = np.zeros(count, int), np.tile(np.eye(k), (count, 1, 1))
    return Series(
        identity, Q, np.linalg.inv(Q), np.ones((count, k)), zeros * 1.0, np.arange(count), zeros, {}, 1
    )


def noisy(matrix, count=640, seed=1):
    return series_of(matrix + 1e-3 * correlated((count, *matrix.shape), 0.0, seed))


def of_trials(values, noise, seed, stride=3, count=600):
    """Perfect trial vectors, which fade with age under a steady noise. The main vectors are noise alone."""
    random, k = np.random.default_rng(seed), len(values)
    ages = (np.arange(count)[:, None] - stride * np.arange(YOUNG_SETS)) % (YOUNG_SETS * stride)
    young = np.eye(k)[:, None, 1:] * (np.array(values[1:]) ** ages[:, None, :, None])
    main = np.tile(np.diag(np.eye(k)[0]), (count, 1, 1))

    def measured(P):
        P = P.reshape(count, k, -1) + noise * random.normal(size=P.shape).reshape(count, k, -1)
        return P, np.array(values)[:, None] * P + noise * random.normal(size=P.shape)

    (P, Q), (young_P, young_Q), window = measured(main), measured(young), 2 * YOUNG_SETS * stride
    return dataclasses.replace(
        series_of(Q),
        P=P,
        mixing=np.eye(k) / Q[:, :1, :1],
        age=np.arange(count) % window,
        window=np.full(count, window),
        stride=stride,
        young_P=young_P,
        young_Q=young_Q,
    )


def question_about(values, eigenpairs, rest, **tuning):
    rates = -np.log([*values, rest])
    return Question(eigenpairs, "magnitude", Tuning(rates=rates, renews_trials=True, **tuning), 30)
