"""Every public name has an example that works, and `help(mpimc.solve)` names every setting."""

import dataclasses
import doctest
import re

import pytest

import mpimc
from mpimc.settings import Settings


@pytest.mark.parametrize("name", mpimc.__all__)
def test_a_public_name_has_an_example_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(mpimc, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_help_of_solve_explains_every_setting():
    explained = re.findall(r"^ *(\w+): ", mpimc.solve.__doc__, re.MULTILINE)
    assert {setting.name for setting in dataclasses.fields(Settings)} <= set(explained)
