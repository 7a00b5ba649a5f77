"""The guide's value and derivatives, against NumPy."""

import numpy as np
import pytest
from guides import derivatives, random_form

from mpimc.functions.rows import SCORE_UNIT
from mpimc.states.space import SiteSpace


@pytest.mark.parametrize(("sizes", "channels"), [([2] * 70, 1), ([3] * 5, 3), ([5, 2, 3, 5, 2] * 4, 1)])
def test_the_value_the_gradient_and_the_parts_of_a_guide(sizes, channels):
    random, space = np.random.default_rng(1), SiteSpace(len(sizes), sizes, {})
    form, digits = (
        random_form(random, space, channels, 0.3, powered=1),
        random.integers(sizes, size=(128, len(sizes))),
    )
    guide, states, terms = form.on(space), space.pack(digits), derivatives(form, space, digits)
    close = {"rtol": 1e-4, "atol": 1e-3}
    np.testing.assert_allclose(guide(states[:100])[0], form.coefficients @ terms[:, :100], **close)
    weights = random.normal(size=128)
    np.testing.assert_allclose(guide.gradient(states, weights) * SCORE_UNIT, terms @ weights, **close)
    labels = random.integers(3, size=len(terms), dtype=np.uint32)
    np.testing.assert_allclose(
        guide.parts(states, labels, 3), np.eye(3)[labels].T * form.coefficients @ terms, **close
    )
