import json
from pathlib import Path

import pytest

import maxplus as mp
from maxplus.formats import read_system


@pytest.fixture(scope="session")
def reference():
    return json.loads((Path(__file__).parents[1] / "reference" / "plan-lists.json").read_text())


@pytest.fixture(scope="session")
def railway():
    return read_system(mp.examples.path("three-trains"))


@pytest.fixture(scope="session")
def plant():
    return read_system(mp.examples.path("screening"))
