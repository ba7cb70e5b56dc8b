import contextlib
import functools

import pytest

from tests.release.programs import as_chosen, evaluate, recorded, write_inputs


@pytest.fixture(scope="session")
def fresh(tmp_path_factory):
    """Makes a recorded result anew with today's package, once for all the tests."""

    @functools.cache
    def make(version, name):
        with contextlib.chdir(tmp_path_factory.mktemp("fresh")):
            write_inputs(recorded(version, "files"), ".")
            return evaluate(as_chosen(version, recorded(version, "results")[name]["make"]))

    return make


@pytest.fixture
def inputs(version, tmp_path, monkeypatch):
    """Works in a folder that has the version's models and logs."""
    write_inputs(recorded(version, "files"), tmp_path)
    monkeypatch.chdir(tmp_path)
