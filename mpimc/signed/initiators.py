"""The signed jump with an exact core and initiators, for a Hermitian matrix whose signs would be lost.

Between the states of the core, the elements that matter are applied exactly (Petruzielo et al., 2012). All
others are drawn. A light parent's move counts only where the arrival state holds weight of its own, or gets
some from an initiator: a parent in the core, or one with three teeth (Cleland, Booth and Alavi, 2010).
That rule is a bias, which statistics/ladder.py measures.
"""

import itertools
import math
from typing import Any

import numpy as np

from mpimc.compiled import kernel
from mpimc.functions.lookups import CoreForm
from mpimc.interface.columns import ColumnSource
from mpimc.interface.propagator import Jump
from mpimc.parallel.population import Population, slice_edges
from mpimc.particles.bits import U64, as_float, as_word, prefetch
from mpimc.particles.complex_weights import real_form, times
from mpimc.particles.random import Purpose, Stream
from mpimc.particles.rows import ALIGNMENT, Layout, Particles, cell, copy_row, weight_cell
from mpimc.pilot.columns.screening import core_matrix, floors_for, images_of
from mpimc.pilot.columns.tuning import PARTICLES_A_CORE_STATE, SearchedTuning
from mpimc.signed.propagator import SignedPropagator
from mpimc.states.index import StateIndex

_INITIATOR_TEETH = 3
_ENTRIES = 1024  # of a column, on average. What they leave to the draws is most of Q's noise.
_DRAWS_AT_ONCE = 2**15  # so that their arrays stay in the cache
_AHEAD = 8  # parents, whose rows of the table are on their way from memory


class CoreTables:
    """The known elements of the core's columns, as a matrix among its states and as AU wherever they lead."""

    def __init__(self, source: ColumnSource, tests: CoreForm, shift: float, scale: float) -> None:
        import scipy.sparse

        self.form, vectors = tests, np.ascontiguousarray(tests.values)
        self.floors = floors_for(source, tests.core, np.linalg.norm(tests.values, axis=1), _ENTRIES)
        square = core_matrix(source, tests.core, self.floors)
        fringe, images = images_of(source, tests.core, self.floors, scale * vectors)
        self.square = scale * (square - shift * scipy.sparse.eye_array(len(tests.core), format="csr"))
        self.tests, self.images = real_form(vectors), real_form(np.vstack([self.square @ vectors, images]))
        self.square -= scipy.sparse.diags_array(np.minimum(self.square.diagonal().real, 0))  # as in `_settle`
        self.core, self.reached = StateIndex(tests.core), StateIndex(np.r_[tests.core, fringe])


class InitiatorPropagator(SignedPropagator):
    """A particle's last weight is a mark. Among the arrivals it is 1 for those that count in any case."""

    measures = True

    def __init__(self, source: ColumnSource, tuning: SearchedTuning, tables: CoreTables) -> None:
        super().__init__(source, tuning.shift, tuning.sign, None, tuning.unit)
        self._tables, self._draws_a_tooth = tables, tuning.draws
        assert tuning.growths is not None
        self._growths = np.repeat(tuning.growths, 1 + self.is_complex)
        # The exact part grows with the population, so that the ladder's rungs differ in both.
        self._exact = min(len(tables.tests), max(tuning.particles // PARTICLES_A_CORE_STATE, 1))
        self._own_rows: Any = None

    def jump(self, population: Population, stream: Stream, log_scale: float) -> Jump:
        particles, spare, team, tables = population.particles, population.spare, population.team, self._tables
        k, counts = particles.vectors - 1, self._draws(population, self._draws_a_tooth)
        own = slice(*slice_edges(self._exact, team.size)[team.rank :][:2])
        spare.resize(int(counts.sum()) + 2 * len(counts) + own.stop - own.start)
        on_core, readings = np.zeros((self._exact, k)), np.empty((2 * k, len(counts)))
        ends, done = np.empty(len(counts), np.int64), 0
        offsets = stream.uniforms(Purpose.JUMP, population.first, len(counts))
        cuts = np.searchsorted(np.cumsum(counts), np.arange(0, counts.sum(), _DRAWS_AT_ONCE), side="right")
        for start, end in itertools.pairwise(np.unique(np.r_[cuts, len(counts)]).tolist()):
            states, some = np.ascontiguousarray(particles.states[start:end]), counts[start:end]
            drawn = self.source.draw(states, some, offsets[start:end])
            places = (
                tables.reached.add(states, fit=True),
                tables.core.add(drawn.rows[: drawn.ends[-1]], fit=True),
            )
            known = (
                tables.tests.reshape(-1).view(U64),
                tables.images,
                tables.floors,
                self.shift,
                self.scale,
                self._growths,
            )
            done = _settle(
                particles.layout,
                particles.flat,
                start,
                some >= round(_INITIATOR_TEETH * self._draws_a_tooth),
                *drawn,
                *places,
                *known,
                on_core,
                readings,
                ends,
                spare.flat,
                done,
            )

        # Each state is on one rank, so the sum of the bits gathers the core's weights.
        on_core = team.sum(on_core.view(np.int64)).view(float)
        if self._own_rows is None:
            self._own_rows = tables.square[own, : self._exact]
        spare.resize(done + own.stop - own.start)
        spare.states[done:], spare.weights[done:, k] = tables.form.core[own], 1
        spare.weights[done:, :k] = real_form(self._own_rows @ on_core.view(self.source.dtype))
        core_ends = np.minimum(np.arange(done, len(spare), ALIGNMENT) + ALIGNMENT, len(spare))
        chunk_ends = np.r_[ends[population.chunk_ends() - 1], core_ends]
        particles.swap(spare)
        return Jump(math.log(self.unit), chunk_ends, readings)

    def admit(self, arrivals: Particles) -> None:
        arrivals.resize(_keep_marked(arrivals.layout, arrivals.flat, len(arrivals)))


@kernel
def _settle(
    layout: Layout,
    flat: np.ndarray,
    first: int,
    heavy: np.ndarray,
    diagonals: np.ndarray,
    drawn_ends: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    places: np.ndarray,
    targets: np.ndarray,
    tests: np.ndarray,
    images: np.ndarray,
    floors: np.ndarray,
    shift: float,
    scale: float,
    growths: np.ndarray,
    on_core: np.ndarray,
    readings: np.ndarray,
    ends: np.ndarray,
    arrivals: np.ndarray,
    done: int,
) -> int:
    """Writes the arrivals of the parents from row `first`, and their parts in P and Q. Returns the new count.

    Parents have `places` in the tables and draws have `targets` in the core, or -1. What the exact product
    will bring is left out, and what `images` lacks of Q is read from the draws. `tests` is flat.
    """
    words, k, exact, start = len(layout[0]), len(layout[1]) - 1, len(on_core), 0
    for n in range(len(heavy)):
        prefetch(images, k * places[min(n + _AHEAD, len(heavy) - 1)])
        parent, place = first + n, places[n]
        in_core, is_exact = 0 <= place < len(floors), 0 <= place < exact
        floor, mark = floors[U64(place)] if in_core else np.inf, is_exact | heavy[n]
        stay = scale * (diagonals[n] - shift)
        if stay < 0:  # it lives for one step, which is too long, and so it counts for less
            for b in range(k):
                weight = as_float(flat[weight_cell(layout, parent, b)])
                flat[weight_cell(layout, parent, b)] = as_word(weight * growths[b] / (growths[b] - stay))
        for b in range(k):
            weight = as_float(flat[weight_cell(layout, parent, b)])
            readings[b, U64(parent)] = as_float(tests[U64(k * place + b)]) if in_core else 0.0
            readings[k + b, U64(parent)] = images[U64(place), b] if place >= 0 else 0.0
            arrivals[weight_cell(layout, done, b)] = as_word(max(stay, 0.0) * weight)
            if is_exact:
                on_core[U64(place), b] = weight
        for word in range(words):
            arrivals[cell(layout, done, word)] = flat[cell(layout, parent, word)]
        arrivals[weight_cell(layout, done, k)] = as_word(1.0)
        done += not is_exact
        for entry in range(U64(start), U64(drawn_ends[n])):
            factor, target = scale * values[entry], targets[entry]
            if target >= 0:
                if sizes[entry] < min(floor, floors[U64(target)]):
                    for b in range(k):
                        readings[k + b, U64(parent)] += times(np.conj(factor), tests, k * target, b)
                elif is_exact and target < exact:
                    continue
            for word in range(words):
                arrivals[cell(layout, done, word)] = rows[entry, word]
            for b in range(k):
                weight = times(factor, flat, weight_cell(layout, parent, 0), b)
                arrivals[weight_cell(layout, done, b)] = as_word(weight)
            arrivals[weight_cell(layout, done, k)] = as_word(1.0 * mark)
            done += 1
        start, ends[U64(parent)] = drawn_ends[n], done
    return done


@kernel
def _keep_marked(layout: Layout, flat: np.ndarray, count: int) -> int:
    kept = 0
    for n in range(count):
        is_marked = flat[weight_cell(layout, n, len(layout[1]) - 1)] != 0
        copy_row(layout, flat, n, flat, kept)
        kept += is_marked
    return kept
