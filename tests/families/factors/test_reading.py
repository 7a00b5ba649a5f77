import numpy as np
import pytest
from products_of_factors import KINDS, example

import mpimc

ONES = np.ones((2, 2))
CARRIED = [((0,), (0,), ONES), ((1,), (1,), ONES)]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"layers": []}, "layers is empty"),
        ({"layers": 3}, "layers must be a list"),
        ({"layers": CARRIED}, r"layers\[0\]\[0\] must be a factor.*a single layer is"),
        ({"layers": [CARRIED, CARRIED[:1]]}, r"no factor of layers\[1\] touches new site 1"),
        ({"layers": [[*CARRIED, ((0, 2), (), ONES)]]}, r"layers\[0\]\[2\] has new site 2, but .* 0 to 1"),
        ({"layers": [[*CARRIED, ((0,), (-1,), ONES)]]}, "old site -1"),
        ({"layers": [[*CARRIED, ((0.5,), (), [1, 1])]]}, "new site 0.5"),
        ({"layers": [[*CARRIED, (0, (), [1, 1])]]}, r"new sites of layers\[0\]\[2\] must be a tuple"),
        ({"layers": [[*CARRIED, ((1, 1), (), ONES)]]}, "lists new site 1 twice"),
        ({"layers": [[((0, 1), (0, 1), np.eye(4))]]}, r"shape \(4, 4\), not \(2, 2, 2, 2\).*reshape it"),
        ({"layers": [CARRIED], "site_states": 3}, r"shape \(2, 2\), not \(3, 3\)"),
        ({"layers": [[*CARRIED, ((0,), (), [1, np.nan])]]}, "NaN"),
        ({"layers": [[*CARRIED, ((0,), (), [1, 1j])]]}, "real numbers"),
        ({"layers": [[*CARRIED, ((0,), (), ["1", "2"])]]}, "real numbers"),
        ({"layers": [[*CARRIED, ((0, 1), (), [[1, 1], [1]])]]}, "unequal length"),
        ({"layers": [[*CARRIED, ((0,), (), [0, 0])]]}, "all zero"),
        ({"layers": [CARRIED], "site_states": 1}, "site-states must be"),
        ({"layers": [CARRIED], "start": [0]}, "a state for each of the 2 sites"),
        ({"layers": [CARRIED], "start": [[0, 1], [0]]}, "a state for each of the 2 sites"),
        ({"layers": [CARRIED], "start": [0, 2]}, "whole numbers from 0 to 1"),
        (
            {"layers": [[*CARRIED, ((), (0, 1), np.eye(2))]], "start": [[0, 0], [0, 1]]},
            r"no layer can follow start\[1\]: the factor layers\[0\]\[2\]",
        ),
        (
            {
                "layers": [[((x,), (x,), np.eye(2)) for x in (0, 1)], [*CARRIED, ((), (1,), [1, 0])]],
                "start": [0, 1],
            },
            r"no layer can follow the start: the factor layers\[1\]\[2\]",
        ),
    ],
)
def test_bad_input_gets_one_line_that_names_it(keywords, message):
    with pytest.raises(mpimc.InputError, match=message) as refusal:
        mpimc.FactorOperator(sites=2, **keywords)
    assert "\n" not in str(refusal.value)


def test_a_start_that_only_the_factors_together_rule_out_is_refused_by_the_run():
    unlike = [((x, (x + 1) % 3), (0,), np.stack([1 - np.eye(2), ONES], axis=2)) for x in range(3)]
    odd_loop = mpimc.FactorOperator(sites=3, layers=[unlike], start=[0, 0, 0])
    with pytest.raises(mpimc.InputError, match="no layer can follow the start"):
        mpimc.solve(odd_loop, eigenpairs=1, particles=1000, seed=1)


def test_a_run_asks_for_a_start_where_a_count_is_conserved():
    ice = mpimc.FactorOperator(sites=40, layers=example("six_vertex")["six_vertex"](40).layers)
    with pytest.raises(mpimc.InputError, match=r"conserve a count.*give the operator a start"):
        mpimc.solve(ice, particles=1000, seed=1)


def test_factors_may_come_from_iterators_and_are_copied():
    table = np.array([[2.0, 1], [1, 2]])
    operator = mpimc.FactorOperator(sites=3, layers=iter([(([x], range(x, x + 1), table) for x in range(3))]))
    table[:] = 0
    assert mpimc.exact(operator).eigenvalues == pytest.approx([27, 9])


@pytest.mark.parametrize("kind", KINDS)
def test_the_checker_passes_it_and_counts_what_is_conserved(kind):
    report = mpimc.check(KINDS[kind]())
    assert report.passed, report
    assert ("1 count is conserved" if kind == "six vertex" else "no count is conserved") in str(report)
    assert "jump" in str(report)
