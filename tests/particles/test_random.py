import numpy as np
import pytest

from mpimc.particles import random
from mpimc.particles.bits import U64
from mpimc.particles.random import MAX_ITERATIONS, MAX_RUNS, Purpose, Stream
from mpimc.settings import MOST_PARTICLES


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for philox4x32-10, with the first 32-bit word lowest
        (0, (0, 0), (0xE169C58D6627E8D5, 0x9B00DBD8BC57AC4C)),
        (2**64 - 1, (2**64 - 1, 2**64 - 1), (0x41C83B0E408F276D, 0x6D5451FDA20BC7C6)),
        (
            0x299F31D0A4093822,
            (0x85A308D3243F6A88, 0x0370734413198A2E),
            (0x94FDCCEBD16CFE09, 0x24126EA15001E420),
        ),
    ],
)
def test_philox_gives_the_published_answers(key, counter, expected):
    low, high = np.empty((2, 1), U64)
    random.fill_words(np.array([key, counter[1], counter[0]], U64), 0, 0, low, high)
    assert (int(low[0]), int(high[0])) == expected


def test_a_number_depends_on_the_global_index_and_not_on_the_slice():
    stream = Stream(1, 2, 3)
    whole = stream.uniforms(Purpose.JUMP, 2**32 - 500, 1001)
    parts = [stream.uniforms(Purpose.JUMP, 2**32 - 500 + first, 143) for first in range(0, 1001, 143)]
    assert np.array_equal(np.concatenate(parts), whole)

    low, high = np.empty((2, 1001), U64)
    random.fill_words(stream.key(Purpose.JUMP), 2**32 - 500, 0, low, high)
    assert np.array_equal(((low >> U64(12)) + 0.5) / 2**52, whole)


def test_no_two_uses_share_a_number():
    numbers = [
        Stream(seed, run, iteration).uniforms(purpose, first, 2, draw)
        for seed in (0, 1, 2**32, 2**64 - 1)
        for run in (0, 1, MAX_RUNS, 2 * MAX_RUNS - 1)
        for iteration in (0, 1, MAX_ITERATIONS - 1)
        for purpose in Purpose
        for first in (0, 2**32, MOST_PARTICLES - 2)
        for draw in (0, 1, 2**32 - 1)
    ]
    assert len(np.unique(numbers)) == np.size(numbers)


def test_uniforms_are_never_0_or_1():
    assert 0 < random.to_uniform(U64(0)) < random.to_uniform(U64(2**64 - 1)) < 1


def test_a_sampler_gets_both_words_of_each_draw_in_turn():
    key, state = Stream(5, 1, 9).key(Purpose.JUMP), np.empty(random.GENERATOR_WORDS, U64)
    words = np.empty((3, 2, 1), U64)
    for draw, (low, high) in enumerate(words):
        random.fill_words(key, 77, draw, low, high)
    for _ in range(2):  # an odd count leaves a spare word, which the next particle must not get
        random.begin_particle(state, key, 77)
        drawn = [random.uniform(state) for _ in range(5)]
        assert drawn == (((words.reshape(-1)[:5] >> U64(12)) + 0.5) / 2**52).tolist()
