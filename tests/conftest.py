import os
import shutil
from pathlib import Path

import pytest


def _missing(reason):
    """What a user's machine may lack, CI must have."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The workers of one run share it, so that each kernel is compiled once."""
    own = tmp_path_factory.getbasetemp()
    os.environ["SYMOBS_CACHE"] = str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "compiled")


@pytest.fixture(scope="session")
def program():
    return lambda name: shutil.which(name) or _missing(f"{name} is not installed")


@pytest.fixture(scope="session")
def pdflatex(program):
    return program("pdflatex")


@pytest.fixture(scope="session")
def benchmark_data():
    """The folder of published models and problems, which are not part of this repository."""
    folder = os.environ.get("SYMOBS_BENCHMARK_DATA")
    return Path(folder) if folder else _missing("SYMOBS_BENCHMARK_DATA is not set")


@pytest.fixture(scope="session")
def published_models(benchmark_data):
    return benchmark_data / "models"
