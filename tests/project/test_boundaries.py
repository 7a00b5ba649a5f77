"""Nothing outside a family's folder knows an operator's private parts or its type."""

import re
from pathlib import Path

import mpimc

PACKAGE = Path(mpimc.__file__).parent


def test_only_families_and_their_interface_look_inside_an_operator():
    prying = re.compile(r"(?:operator|family)\._[a-z]|isinstance\([^)]*\w(?:Operator|Family)\b")
    files = [path for path in PACKAGE.rglob("*.py") if prying.search(path.read_text(encoding="utf-8"))]
    assert {path.relative_to(PACKAGE).parts[0] for path in files} == {"families", "interface"}
