"""Responses against dense matrices: second differences of the eigenvalue, and a matrix exponential."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.linalg import eig, expm
from sums_of_terms import X, Y, Z, all_digits, by_kronecker, ring

import mpimc
from mpimc.cli import spreadsheet, tables
from mpimc.cli.plots import scan

SITES = 6
BOND = np.exp(0.3 * np.outer([1, -1], [1, -1]))
FIELDS = np.linspace(1.1, 1.6, SITES)
ISING = [(bond, -np.kron(Z, Z)) for bond in ring(SITES)] + [
    ((x,), -f * X - 0.1 * Z) for x, f in enumerate(FIELDS)
]
FRUSTRATED = ISING + [((x, (x + 2) % SITES), 0.1 * np.kron(X, X)) for x in range(SITES)]
# Not reversible, and a spin flips more readily beside one that is down.
MARKOV = [(bond, np.kron(np.diag([1.0, 2.5]), [[-1, 0.6], [1.2, -0.6]])) for bond in ring(SITES)]
ORDERS = {
    "diagonal": [((x,), Z) for x in range(SITES)],
    "some hops": {"first": [((0,), X + Y + Z / 2), ((3,), X)], "second": [((1,), X + Z)]},
    "hops alone": {"first": [((0,), X + Y / 2), ((3,), -X)], "second": [((0,), X + Z)]},
    "other hops": [((0, 1), np.kron(X, X) + np.kron(Y, Y))],
    "every hop": [((x,), f * X) for x, f in enumerate(FIELDS)],
}


def of_terms(terms, which, *names):
    return mpimc.TermOperator(sites=SITES, terms=terms, which=which, responses={n: ORDERS[n] for n in names})


def of_factors(*names):
    within = [(bond, (), BOND) for bond in ring(SITES)] + [((0,), (), [1.0, 1.5])]
    layer = within + [((x,), (x,), BOND) for x in range(SITES)]
    return mpimc.FactorOperator(sites=SITES, layers=[layer], responses={n: ORDERS[n] for n in names})


def dense(operator):
    if isinstance(operator, mpimc.TermOperator):
        return by_kronecker(operator.terms, SITES)
    digits = all_digits(SITES, 2)
    within = np.prod([BOND[digits[:, x], digits[:, y]] for x, y in ring(SITES)], axis=0)
    return (within * (1 + digits[:, 0] / 2))[:, None] * BOND[digits[:, None], digits].prod(axis=2)


def truth(operator, name, times):
    """The response, and the correlation at those times."""
    matrix, which, orders = dense(operator), getattr(operator, "which", "layers"), ORDERS[name]
    orders = orders if isinstance(orders, dict) else {"first": orders, "second": [((0,), 0 * Z)]}
    first, second = (by_kronecker(orders[key], SITES) for key in ("first", "second"))
    sign = -1 if which == "lowest" else 1

    def level(h):
        change = h * first + h * h / 2 * second
        values = np.linalg.eigvals(matrix @ expm(change) if which == "layers" else matrix + change)
        value = values[(sign * values.real).argmax()]
        return np.log(value).real if which == "layers" else value.real

    values, lefts, rights = eig(matrix, left=True)
    n = (sign * values.real).argmax()
    left, right = lefts[:, n].conj() / np.vdot(lefts[:, n], rights[:, n]), rights[:, n]
    first = first - left @ first @ right * np.eye(len(right))
    steps = [
        np.linalg.matrix_power(matrix / values[n], round(t))
        if which == "layers"
        else expm(sign * t * (matrix - values[n] * np.eye(len(right))))
        for t in times
    ]
    curving = np.dot([-1, 16, -30, 16, -1], [level(h) for h in 1e-3 * np.arange(-2, 3)]) / 12e-6
    return curving, np.array([left @ first @ step @ first @ right for step in steps]).real


@pytest.mark.parametrize(
    "operator",
    [of_terms(ISING, "lowest", *ORDERS), of_terms(MARKOV, "highest", *ORDERS), of_factors(*ORDERS)],
    ids=["Hamiltonian", "generator", "factors"],
)
def test_exact_responses_are_second_derivatives(operator):
    for name, response in mpimc.exact(operator).responses.items():
        value, correlation = truth(operator, name, response.times)
        assert response.reliable and response.error < 1e-6 and len(response.times) > 3
        assert response.value == pytest.approx(value, abs=1e-6)
        assert response.correlation == pytest.approx(correlation, abs=1e-8)


@pytest.mark.parametrize(
    ("operator", "iterations"),
    [
        (of_terms(ISING, "lowest", "some hops", "hops alone", "other hops"), 110),
        (of_terms(FRUSTRATED, "lowest", "diagonal"), 250),
        (of_factors("diagonal", "some hops"), 50),
    ],
    ids=["walk", "signed", "factors"],
)
def test_a_run_finds_responses_within_their_errors(operator, iterations, monkeypatch):
    monkeypatch.setattr("mpimc.solver.direct.most_states", lambda *_: 0)
    result = mpimc.solve(operator, eigenpairs=1, particles=500, iterations=iterations, seed=1)
    for name, response in result.responses.items():
        value, correlation = truth(operator, name, response.times)
        assert abs(response.value - value) < 4.5 * response.error
        assert response.error < 0.2 * max(abs(value), 1)
        assert (abs(response.correlation - correlation) < 5 * response.correlation_errors).all()


def test_excursions_leave_the_run_as_it_was_and_survive_a_resume(tmp_path):
    operator, settings = of_factors("diagonal"), {"particles": 300, "seed": 2}
    whole = mpimc.solve(operator, iterations=40, **settings)
    plain = mpimc.solve(dataclasses.replace(operator, responses=None), iterations=40, **settings)
    mpimc.solve(operator, iterations=23, output=tmp_path / "run.h5", **settings)
    resumed = mpimc.resume(tmp_path / "run.h5", operator, iterations=40)
    assert np.array_equal(plain.series[0].Q, whole.series[0].Q) and plain.series[0].excursion_P is None
    assert np.isfinite(whole.responses["diagonal"].value)
    assert resumed.to_json()["responses"] == whole.to_json()["responses"]
    assert mpimc.load(tmp_path / "run.h5").to_json()["responses"] == whole.to_json()["responses"]
    with pytest.raises(mpimc.InputError, match="not the operator"):
        mpimc.resume(tmp_path / "run.h5", of_factors("some hops"))


def test_the_built_in_responses_of_free_electrons():
    size = 6
    responses = mpimc.exact(mpimc.model("hubbard", size=size, interaction=0, responses=True), 1).responses
    energies = np.sort(-2 * np.cos(2 * np.pi * np.arange(size) / size))[: size // 2]
    assert responses["stiffness"].value == pytest.approx(-2 * energies.sum() / size)
    assert responses["minus the staggered susceptibility"].value == pytest.approx(
        (1 / energies).sum() / 2 / size
    )


def test_the_stiffness_is_the_curvature_of_the_energy_under_a_twist():
    up, down, z = (mpimc.site_operator(name) for name in ("s+", "s-", "sz"))

    def energy(angle):
        terms = []
        for i, j in mpimc.lattice("square", (4, 3)).bonds():
            hop = np.exp(1j * angle * (i // 4 == j // 4)) / 2 * up(i) * down(j)
            terms += [hop, hop.dag(), z(i) * z(j)]
        return mpimc.exact(mpimc.TermOperator(sites=12, terms=terms, count=6), 1).eigenvalues[0].real

    found = mpimc.exact(mpimc.model("heisenberg", size="4x3", responses=True), 1).responses
    assert found["stiffness"].value == pytest.approx(2 * (energy(1e-3) - energy(0)) / 1e-6 / 12, rel=1e-3)


def test_a_direct_answer_shows_its_responses_everywhere(tmp_path):
    operator = mpimc.model("tfim", size=6, responses=True)
    name, path = "minus the susceptibility", tmp_path / "direct.h5"
    found = mpimc.solve(operator, output=path).responses[name]
    result = mpimc.load(path)
    assert result.direct and found.value == pytest.approx(mpimc.exact(operator).responses[name].value)
    stored = json.loads(json.dumps(result.to_json()))["responses"][name]
    assert stored == {key: np.asarray(x).tolist() for key, x in found._asdict().items()}
    assert f"{name}  {found.value:.3f}"[:-1] in tables.one_result(result)
    assert f"response to {name} value" in spreadsheet.render([("direct.h5", result)]).decode()
    curves = [axes.lines[0].get_ydata() for axes in result.plot().axes if axes.get_title("left") == name]
    assert np.array_equal(curves, [found.correlation])


def test_a_scan_shows_its_responses_and_labels():
    results = mpimc.scan(
        lambda field: mpimc.model("tfim", size=6, field=field, responses=True), {"field": [1.0, 1.5]}
    )
    name, text = "minus the susceptibility", tables.scan(results)
    assert "momentum  flip  reliable" in text and text.count(name) == 2
    panels = {axes.get_title("left"): axes for axes in scan.figure(results).axes}
    assert list(panels[f"response to {name}"].lines[0].get_ydata()) == [
        result.responses[name].value for result in results
    ]
    assert [label.get_text() for label in panels["λ2"].texts] == ["momentum 0\nflip -1"]


def test_a_degenerate_first_level_has_no_response():
    terms = [(bond, np.kron(X, X) + np.kron(Y, Y) + np.kron(Z, Z)) for bond in ring(3)]
    solution = mpimc.exact(mpimc.TermOperator(sites=3, terms=terms, responses={"z": [((0,), Z)]}))
    assert not solution.responses["z"].reliable and "responses are not precise" in solution.warnings[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"responses": [((0,), Z)]}, "must map names to terms"),
        ({"responses": {"a": {"second": [((0,), Z)]}}}, "keys 'first' and 'second'"),
        ({"responses": {"a": [((9,), Z)]}}, "response 'a': term 0"),
        ({"responses": {"a": [((0,), X)]}, "count": 2}, "leads out of the sector"),
        ({"responses": {"a": [((0,), X)]}, "start": [0, 1, 0, 1]}, "leads out of the sector"),
        (
            {"responses": {"a": [((0,), Z)]}, "symmetries": [mpimc.Symmetry(sites=[1, 2, 3, 0])]},
            "not commute",
        ),
    ],
)
def test_a_response_that_cannot_be_found_is_refused(keywords, message):
    terms = [(bond, np.kron(X, X) + np.kron(Y, Y)) for bond in ring(4)]
    with pytest.raises(mpimc.InputError, match=message):
        mpimc.TermOperator(sites=4, terms=terms, **keywords)
