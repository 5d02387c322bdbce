import os

import duckdb
import polars as pl
import pytest

from tests import postgres
from tests.samples import ROOT, clustered

# Parallel workers inherit this. With a thread for every core in each, BLAS spends its time waiting.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(params=["polars", "duckdb"])
def on(request):
    """Hands a frame to each engine in turn."""
    if request.param == "polars":
        yield lambda frame: frame
        return
    with duckdb.connect() as connection:
        yield lambda frame: connection.from_arrow(frame.to_arrow())


@pytest.fixture(scope="session")
def people():
    return clustered()


@pytest.fixture(scope="session")
def nhanes():
    return pl.read_csv(ROOT / "data/nhanes.csv")


@pytest.fixture(scope="session")
def leprosy():
    return pl.read_csv(ROOT / "data/leprosy.csv")


@pytest.fixture(scope="session")
def server():
    """A PostgreSQL server of the tests' own."""
    if postgres.MISSING:
        pytest.skip(postgres.MISSING)
    with postgres.throwaway_server() as running:
        yield running
