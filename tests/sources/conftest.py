import pytest

from tests.support.feeds import Bench
from tests.support.providers import Providers


@pytest.fixture
def bench():
    return Bench()


@pytest.fixture
def providers(bench):
    with Providers(bench.clock) as server:
        yield server
