import shutil

import pytest

import maxplus as mp


@pytest.fixture(scope="session")
def regional():
    return mp.read(mp.examples.path("regional"))


@pytest.fixture(scope="session")
def angers():
    return mp.jit.solve(mp.formats.read_lines(mp.examples.path("angers")))


@pytest.fixture(scope="session")
def three_trains():
    return mp.formats.read_system(mp.examples.path("three-trains"))


@pytest.fixture(scope="session")
def copy_with_replacements(tmp_path_factory):
    """Return a copy of an example in which some words are replaced."""

    def copy_example(example, replacements):
        source = mp.examples.path(example)
        target = tmp_path_factory.mktemp(example) / source.name
        (shutil.copytree if source.is_dir() else shutil.copy)(source, target)
        for file in target.iterdir() if target.is_dir() else [target]:
            text = file.read_text(encoding="utf-8")
            for old, new in replacements.items():
                text = text.replace(old, new)
            file.write_text(text, encoding="utf-8")
        return target

    return copy_example
