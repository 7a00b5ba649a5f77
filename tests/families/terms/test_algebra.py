"""Random sums on sites of every kind give the matrix of plain Kronecker products, however they are spelt."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph
from sums_of_terms import by_columns

import mpimc
from mpimc.interface.family import family_of
from mpimc.sites.conservation import totals
from mpimc.sites.terms.pieces import padded
from mpimc.sites.terms.tables import TermTables
from mpimc.states.space import SiteSpace

x, y, z, n, create, remove = map(mpimc.site_operator, ("x", "y", "z", "n", "c+", "c"))
LAYOUTS = {  # sizes, and which sites are orbitals. Beyond 12 sites of 2 states, pieces do not share tables.
    "qubits": ([2] * 14, []),
    "fermions": ([2] * 14, list(range(14))),
    "fermions among spins": ([2] * 9, [0, 2, 3, 6, 8]),
    "mixed": ([2, 3, 2, 2, 5, 2, 2, 2], [0, 2, 5, 7]),
    "qubits in a cavity": ([2] * 4 + [40] + [2] * 3, []),
    "bosons": ([3, 4, 2, 6], []),
}


class Sites(NamedTuple):
    """The textbook matrices, with site 0 the most significant."""

    sizes: tuple
    orbitals: tuple

    def names(self, site):
        if site in self.orbitals:
            return ["c", "c+", "n"]
        return (
            ["x", "y", "z", "s+", "s-", "n"] if self.sizes[site] == 2 else ["b", "b+", "n", "sx", "sy", "sz"]
        )

    @functools.cache  # noqa: B019
    def matrix(self, site, name):
        size = self.sizes[site]
        spin, m = (size - 1) / 2, (size - 1) / 2 - np.arange(size)
        up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
        down = np.diag(np.sqrt(np.arange(1, size)), 1)
        named = {"s+": up, "s-": up.T, "sx": (up + up.T) / 2, "sy": (up - up.T) / 2j, "sz": np.diag(m)}
        named |= {axis: 2 * named[f"s{axis}"] for axis in "xyz"}
        named |= {"b": down, "b+": down.T, "c": down, "c+": down.T, "n": np.diag(np.arange(size))}
        passed = [other for other in self.orbitals if other < site and name[0] == "c"]
        factors = [np.diag([1, -1]) if other in passed else np.eye(q) for other, q in enumerate(self.sizes)]
        factors[site] = named[name]
        return functools.reduce(lambda a, b: sparse.kron(a, sparse.csr_array(b), "csr"), factors, np.eye(1))

    def reference(self, products):
        unit = sparse.eye_array(math.prod(self.sizes), format="csr")
        total = sum(
            value * functools.reduce(lambda a, b: a @ b, [self.matrix(*each) for each in factors], unit)
            for value, factors in products
        )
        total.data[abs(total.data) < 1e-12] = 0
        total.eliminate_zeros()
        return total

    def plain(self, site, name):
        return mpimc.site_operator(name, self.sizes[site])(site)

    def respelt(self, site, name):
        on = functools.partial(self.plain, site)
        spellings = {
            "x": lambda: on("s+") + on("s-"),
            "y": lambda: 1j * on("x") @ on("z"),
            "z": lambda: 1 - 2 * on("n"),
            "s+": lambda: (on("x") + 1j * on("y")) / 2,
            "s-": lambda: on("s+").dag(),
            "c": lambda: on("c") * on("n"),
            "c+": lambda: on("c").dag(),
            "n": lambda: (
                on("c+") * on("c") if site in self.orbitals else (self.sizes[site] - 1) / 2 - on("sz")
            ),
            "b+": lambda: on("n") * on("b+") - on("b+") * on("n"),
            "sz": lambda: -1j * (on("sx") * on("sy") - on("sy") * on("sx")),
        }
        return spellings.get(name, lambda: +on(name))()

    def written(self, products, random=None):
        """With `random`, some factors are respelt, and both factors and terms are reordered."""
        terms = []
        for value, factors in products:
            factors, respelt = list(factors), ()
            if random is not None and factors:
                for place in random.integers(max(len(factors) - 1, 1), size=len(factors) - 1):
                    first, second = factors[place : place + 2]
                    if first[0] != second[0]:
                        factors[place : place + 2] = second, first
                        value = -value if first[1][0] == second[1][0] == "c" else value
                respelt = random.integers(len(factors), size=2)
            spelt = [(self.respelt if k in respelt else self.plain)(*each) for k, each in enumerate(factors)]
            terms.append(math.prod(spelt, start=value))
        return terms if random is None else [[terms[k]] for k in random.permutation(len(terms))]

    def operator(self, terms, **keywords):
        return mpimc.TermOperator(site_states=self.sizes, fermions=self.orbitals, terms=terms, **keywords)

    def random_products(self, random, count):
        """Few sets of sites are changed, each beside many different others, so that the moves are wide."""
        products, sites = [(random.normal(), [])], len(self.sizes)
        for _ in range(count):
            changed = random.integers(sites, size=random.integers(4)).tolist()
            hop = [(site, random.choice(self.names(site))) for site in changed]
            others = [site for site in range(sites) if site not in changed]
            for site in others:
                products.append((random.normal(), [*hop, (site, "n")]))
            string = [(site, "z") for site in others if "z" in self.names(site)]
            products.append((complex(*random.normal(size=2)), hop + string))
        return products


def matrix_of(tables):
    space, parts = tables.space, []
    for first, ends, rows, values in tables.columns(space.pack(digits_of(space.sizes))):
        columns = first + np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        parts.append(
            (values.copy(), np.ravel_multi_index(tuple(space.for_user(rows).T), space.sizes), columns)
        )
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, tuple(places)), (space.dimension,) * 2)


def digits_of(sizes):
    return np.indices(sizes).reshape(len(sizes), -1).T


def assert_same(tables, expected):
    """With no hop that should be 0, however small."""
    found = matrix_of(tables)
    assert abs(found - expected).max() < 1e-13 * max(100, abs(expected).max())
    extra = sparse.coo_array((found != 0) > (expected != 0))
    assert (extra.row == extra.col)[extra.data].all()


@pytest.fixture(params=LAYOUTS)
def sites(request):
    return Sites(*map(tuple, LAYOUTS[request.param]))


@pytest.mark.parametrize("seed", range(2))
def test_every_spelling_gives_the_matrix_in_the_operator_and_in_its_expectations(sites, seed):
    random = np.random.default_rng(seed)
    products, measured = sites.random_products(random, 3), sites.random_products(random, 1)
    operator = sites.operator(
        sites.written(products, random), expectations={"o": sites.written(measured, random)}
    )
    assert_same(operator._tables, expected := sites.reference(products))
    assert_same(sites.operator(sites.written(products))._tables, expected)
    assert_same(operator._expectations["o"], sites.reference(measured))
    assert_same(sites.operator(sum(sites.written(products)).dag())._tables, expected.conj().T)


@pytest.mark.parametrize("seed", range(2))
def test_what_cancels_on_paper_changes_no_property(sites, seed):
    random = np.random.default_rng(seed)
    count = len(sites.sizes)
    lower = [sites.plain(site, "c" if site in sites.orbitals else "b") for site in range(count)]
    hops = sum(
        lower[i].dag() * lower[j]
        for i in range(count)
        for j in range(i)
        if (i in sites.orbitals) == (j in sites.orbitals)
    )
    products = sites.random_products(random, 3)
    nothing = [sites.written(products, random), sites.written([(-c, f) for c, f in products], random)]
    plain, longer = (sites.operator([hops + hops.dag(), extra]) for extra in (0, nothing))
    assert (family_of(longer).dtype, family_of(longer).symmetric) == (float, True)
    assert len(longer._conserved) == len(plain._conserved) > 0
    assert_same(longer._tables, expected := matrix_of(plain._tables))
    sums, (new, old) = totals(longer._conserved, digits_of(sites.sizes)), expected.nonzero()
    assert (sums[new] == sums[old]).all()


def test_a_sum_and_its_respelt_adjoint_are_hermitian(sites):
    random = np.random.default_rng(5)
    products = [*sites.random_products(random, 3), (1j, [(0, "n")])]
    one, other = (sum(sum(each) for each in sites.written(products, random)) for _ in range(2))
    assert family_of(sites.operator(one + other.dag())).symmetric
    assert not family_of(sites.operator(one + (1 + 1e-9) * other.dag())).symmetric


def test_wide_pauli_strings_keep_the_count():
    exchange = x(0) * x(1) + y(0) * y(1)
    terms = [(0.1 + k / 100) * exchange * z(k) for k in range(2, 13)] + [-5 * z(0), -5 * z(1)]
    for space, lowest in (({"start": [1, 1] + [0] * 11}, 10), ({"count": 2}, -10)):
        found = mpimc.exact(mpimc.TermOperator(sites=13, terms=terms, **space), eigenpairs=1)
        assert found.eigenvalues[0] == pytest.approx(lowest)


def test_a_hop_that_cancels_on_some_states_alone_is_exactly_zero_there():
    field = 0.1 * z(1) + 0.2 * z(2) - 0.3 * z(3) + sum(z(k) - z(k + 1) for k in range(4, 14, 2))
    operator = mpimc.TermOperator(sites=14, terms=x(0) * field + z(0), start=[0] * 14)
    assert mpimc.exact(operator, eigenpairs=1).dimension == 1


def test_a_tiny_hop_that_was_written_is_kept():
    operator = mpimc.TermOperator(sites=2, terms=x(0) + 1e-20 * x(1) + z(1), start=[0, 0])
    assert mpimc.exact(operator, eigenpairs=1).eigenvalues[0] == pytest.approx(-2)


def test_an_orbital_that_is_only_counted_is_a_fermion_in_expectations():
    hop = create(0) * remove(2)
    sums = {"n": hop + n(1), "c+ c": hop + create(1) * remove(1), "hop": hop, "count": n(1)}
    operator = mpimc.TermOperator(
        sites=3, terms=n(1) / 2 - hop - hop.dag(), start=[1, 1, 0], expectations=sums
    )
    found = mpimc.exact(operator, eigenpairs=1).expectations
    assert [found[name].values[0] for name in sums] == pytest.approx([1.5, 1.5, 0.5, 1])


@pytest.mark.parametrize("count", [n, lambda site: create(site) * remove(site)])
def test_an_orbital_that_is_only_counted_moves_with_its_sign(count):
    hops = sum(-create(i) * remove((i + 2) % 8) for i in range(0, 8, 2))
    operator = mpimc.TermOperator(
        sites=8,
        terms=[hops, hops.dag(), [3 * count(i) * count(i + 1) for i in range(0, 8, 2)]],
        start=[[int(i in (0, a, b)) for i in range(8)] for a in (1, 3, 5, 7) for b in range(1, a, 2)],
        symmetries=[mpimc.Symmetry(sites=np.roll(range(8), -2))],
    )
    assert mpimc.exact(operator, eigenpairs=3).eigenvalues == pytest.approx(
        [-1.302776, 0, 0.697224], abs=1e-6
    )


@pytest.mark.parametrize("space", [{}, {"start": [1, 0, 1, 0, 0, 0]}])
def test_the_momenta_of_fermions_beside_bosons_share_out_the_spectrum(space):
    sites = Sites((2, 3) * 3, (0, 2, 4))
    products = []
    for i in (0, 2, 4):
        products += [(-1, [(i, "c+"), ((i + step) % 6, "c")]) for step in (2, -2)]
        products += [(0.7, [(i, "n"), (i + 1, name)]) for name in ("b", "b+")] + [(1.1, [(i + 1, "n")])]
    kept = digits_of(sites.sizes)[:, ::2].sum(axis=1) == 2 if space else slice(None)
    expected = np.linalg.eigvalsh(sites.reference(products).toarray()[kept][:, kept])
    found = []
    for k in range(3):
        step = mpimc.Symmetry(sites=np.roll(range(6), -2), eigenvalue=np.exp(2j * np.pi * k / 3))
        found += [
            *mpimc.exact(sites.operator(sites.written(products), symmetries=[step], **space), 4).eigenvalues
        ]
    assert sorted(found)[:4] == pytest.approx(expected[:4])


def test_a_pauli_string_beside_a_large_site_is_one_piece():
    operator = mpimc.TermOperator(site_states=[2] * 30 + [128], terms=math.prod(map(y, range(30))))
    assert [piece.table.size for piece in operator._tables.pieces] == [1]


def test_padding_keeps_the_matrix_and_leads_to_no_other_state():
    sites = Sites((2, 4, 3, 2), (0, 3))
    products = sites.random_products(np.random.default_rng(0), 6)
    tables = sites.operator(sites.written(products))._tables
    whole = matrix_of(TermTables(padded(tables.pieces, tables.space), SiteSpace(4, 4, {}))).toarray()
    exists = (digits_of([4] * 4) < sites.sizes).all(axis=1)
    np.testing.assert_allclose(whole[exists][:, exists], sites.reference(products).toarray(), atol=1e-12)
    assert not whole[~exists][:, exists].any()


def test_a_matrix_on_sites_of_different_sizes_is_in_kronecker_order():
    a, b = (np.random.default_rng(size).normal(size=(size, size)) for size in (3, 2))
    operator = mpimc.TermOperator(site_states=[2, 5, 3], terms=((2, 0), np.kron(a, b)))
    assert_same(operator._tables, sparse.csr_array(np.kron(np.kron(b, np.eye(5)), a)))


@pytest.mark.parametrize(
    ("terms", "lowest"),
    [
        (lambda: np.True_ * z(0) * z(1), -1),
        (lambda: -(np.uint8(1) * z(0) * z(1)), -1),
        (lambda: z(0) - np.uint8(1), -2),
        (lambda: np.int8(100) * z(0) * z(1) * 2, -200),
        (lambda: z(0) / np.float32(3), -1 / 3),
        (lambda: np.array(1.0) * z(0) @ +z(1), -1),
        (lambda: [2 * z(0), 1.0], -1),
        (lambda: [1.0, [((0,), [[0, 1], [1, 0]])]], 0),
        (lambda: [z(0), sum(x(i) for i in [])], -1),
        (lambda: [[z(0) / 2, z(1) / 2], [0 * x(0)], []], -1),
        (lambda: np.array([[z(0), 1], [z(1), 2]], object), 1),
        (lambda: ((z(i) for i in range(2)) for _ in range(2)), -4),
        (lambda: [[[0, 0], [0, 0]], [[[2.0]], z(0)], [1, [[2]]]], 4),
        (lambda: [z(0), [1, [[0, 0], [0, 0]]]], -1),
        (lambda: ((0, 1), np.diag([3, 2, 5, 4])), 2),
        (lambda: [(iter([0, 1]), np.diag([3, 2, 5, 4])), ((), 1)], 3),
    ],
)
def test_numbers_and_lists_mean_what_they_say(terms, lowest):
    found = mpimc.exact(mpimc.TermOperator(sites=2, terms=terms()), eigenpairs=1)
    assert found.eigenvalues[0] == pytest.approx(lowest, abs=1e-12)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"terms": [z(0), [[0, 1], [1, 0]]]}, "term 1"),
        ({"terms": [z(0), np.eye(3).tolist()]}, "term 1 must be a pair"),
        ({"terms": [(0.5, z(0))]}, "term 0"),
        ({"terms": [((0, 1), 2.0)]}, "needs a 4 × 4 matrix"),
        ({"terms": [((0,), [1, -1])]}, "needs a square matrix"),
        ({"terms": z(2)}, "has z for sites of 2 states, not 3 as site 2 has"),
        ({"terms": create(0) * remove(1), "fermions": [0]}, "takes site 1 for a fermion's orbital"),
        ({"fermions": [2]}, "site 2, of 3 states"),
        ({"fermions": [True, False, False]}, "fermions has True"),
        ({"sites": 4}, "3 sizes, but there are 4 sites"),
        ({"site_states": [2, 1]}, r"states\[1\]"),
        ({"site_states": 2}, "sites is missing"),
        ({"start": [2, 0, 2]}, "not 2 at site 0"),
        ({"count": 5}, "count must be a whole number from 0 to 4"),
        ({"count": 1, "start": [0, 0, 2]}, "add up to 2, but count is 1"),
        ({"count": 1, "terms": x(0)}, "do not conserve"),
        ({"symmetries": [mpimc.Symmetry(sites=[2, 1, 0])]}, "another size"),
        ({"symmetries": [mpimc.Symmetry(states=[2, 1, 0])]}, "one that they lack"),
        ({"count": 1, "symmetries": [mpimc.Symmetry(states=[1, 0, 2])]}, "changes the count"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.TermOperator(**{"site_states": [2, 2, 3], "terms": z(0)} | keywords)


@pytest.mark.parametrize("seed", range(6))
def test_a_count_is_every_state_with_it_and_a_run_starts_in_every_part(seed):
    random = np.random.default_rng(seed)
    sites = Sites(tuple(random.integers(2, 4, size=6).tolist()), ())
    products = [(random.normal(), [(site, "n")] * power) for site in range(6) for power in (1, 2)]
    for i, j, k in (random.permutation(6)[:3].tolist() for _ in range(5)):
        blocker = [(k, "n")] * random.integers(2)
        products += [(-1, [(a, "b+"), (b, "b"), *blocker]) for a, b in ((i, j), (j, i))]
    operator, digits = sites.operator(sites.written(products), count=4), digits_of(sites.sizes)
    kept = np.flatnonzero(digits.sum(axis=1) == 4)
    block = sites.reference(products).toarray()[np.ix_(kept, kept)]
    found = mpimc.exact(operator, eigenpairs=3)
    assert found.dimension == len(kept) and found.eigenvalues == pytest.approx(np.linalg.eigvalsh(block)[:3])
    count, parts = csgraph.connected_components(block != 0)
    starts = np.searchsorted(kept, np.ravel_multi_index(tuple(operator._count_starts.T), sites.sizes))
    assert len(set(parts[starts])) == count and (operator._count_starts.sum(axis=1) == 4).all()


def test_the_fingerprint_tells_spaces_apart_and_is_that_of_older_files():
    hop = create(0) * remove(2)
    terms = n(1) / 2 - hop - hop.dag()
    prints = [
        family_of(mpimc.TermOperator(**{"sites": 4, "terms": terms} | keywords)).fingerprint()[:12]
        for keywords in ({}, {"count": 1}, {"count": 2}, {"fermions": [0, 2]}, {"site_states": [2, 2, 2, 3]})
    ]
    earlier = family_of(mpimc.TermOperator(sites=4, terms=terms)).earlier_fingerprint()
    assert earlier[:12] == "71d3cf85a486" and len(set(prints)) == 5
    residue = np.array([[0.1 + 0.2, -0.3, 0], [0, 0, 1], [0, 1, 0]])
    terms = mpimc.site_operator(residue)(0) * mpimc.site_operator(np.ones((3, 3)))(0)
    earlier = family_of(mpimc.TermOperator(sites=2, site_states=3, terms=terms)).earlier_fingerprint()
    assert earlier[:12] == "9c4e841c1374"


def test_it_is_known_which_terms_earlier_releases_misread():
    hop, string = create(0) * remove(2), math.prod(z(site) for site in range(1, 15))
    hop += hop.dag()
    wide = x(0) * string * x(15) + y(0) * string * y(15) + (x(0) * x(15) + y(0) * y(15)) / 2
    for keywords, misread in [
        ({"terms": hop + n(1), "expectations": {"n": n(0)}}, False),
        ({"terms": hop + n(1), "expectations": {"hop": hop}}, True),
        ({"terms": hop, "expectations": {"hop": hop + create(3) * remove(0)}}, False),
        ({"terms": x(0), "expectations": {"hop": hop}}, True),
        ({"terms": wide}, False),
        ({"terms": wide, "start": [1] + [0] * 15}, True),
    ]:
        assert family_of(mpimc.TermOperator(sites=16, **keywords)).was_misread() == misread


def test_a_measured_product_may_have_orbitals_of_its_own():
    far, near = create(4) * remove(0), create(1) * remove(0)
    hop = create(0) * remove(2)
    measured = {"far": far, "near": near, "both": far + near}
    operator = mpimc.TermOperator(sites=5, terms=hop + hop.dag() + x(1), expectations=measured)
    found = {name: by_columns(tables) for name, tables in operator._expectations.items()}
    alone = mpimc.TermOperator(sites=5, terms=far, fermions=[0, 2, 4])
    np.testing.assert_array_equal(found["far"], by_columns(alone._tables))
    np.testing.assert_array_equal(found["both"], found["far"] + found["near"])


def test_a_mixed_walk_finds_the_levels():
    sites = Sites((2, 5) * 4, (0, 2, 4, 6))
    products = [(-1, [(i, "c+"), ((i + step) % 8, "c")]) for i in sites.orbitals for step in (2, -2)]
    products += [(1, [(i, "n"), (i + 1, name)]) for i in sites.orbitals for name in ("b", "b+")]
    products += [(1, [(i + 1, "n")]) for i in sites.orbitals]
    operator = sites.operator(sites.written(products), start=[1] + [0] * 7)
    run = mpimc.solve(operator, particles=2000, iterations=300, seed=1)
    assert not run.direct and (run.vectors.states < sites.sizes).all() and (run.errors < 0.02).all()
    assert (abs(run.eigenvalues - mpimc.exact(operator).eigenvalues) < 5 * run.errors).all()


def test_a_run_refuses_a_count_whose_parts_it_cannot_weigh():
    operator = mpimc.TermOperator(sites=40, terms=[k * n(k) for k in range(40)], count=20)
    with pytest.raises(mpimc.InputError, match="parts that no hop joins"):
        mpimc.solve(operator, particles=1000)


def test_imaginary_parts_are_dropped_only_if_they_are_rounding():
    hopping = np.fft.ifft(-2 * np.cos(2 * np.pi * np.arange(10) / 10))
    terms = [hopping[i - j] * create(i) * remove(j) for i in range(10) for j in range(10)]
    family = family_of(mpimc.TermOperator(sites=10, terms=terms, count=5))
    assert (family.dtype, family.symmetric) == (float, True)
    assert family_of(mpimc.TermOperator(sites=2, terms=1e20 * z(0) + y(1))).dtype is complex
