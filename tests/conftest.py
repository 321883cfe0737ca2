import gc
import os
from contextlib import ExitStack

import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # as the command does, because the search for cycles takes a fifth of the imports' time
pytest.register_assert_rewrite("tests.support")

from tests.support.brokers import ApacheKafka  # noqa: E402
from tests.support.browser import ChromiumUnavailableError, Tabs, chromium  # noqa: E402
from tests.support.shared_broker import shared_broker, stop_shared_broker  # noqa: E402
from tests.support.sharing import shared_folder, sharing_with_child_processes  # noqa: E402
from tests.support.stack import Stack  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SLOWEST = (
    "tests/end_to_end/test_faults.py",
    "tests/end_to_end/test_lost_records.py",
    "tests/end_to_end/test_security.py",
    "tests/end_to_end/test_worker.py",
    "tests/model/lattice/",
    "tests/manual/",
    "tests/end_to_end/",
    "tests/model/fit/",
    "tests/model/evaluate/",
    "tests/formats/",
    "tests/service/lattice/",
    "tests/service/report/",
    "tests/streams/state/",
)


def pytest_configure(config):
    """The first process of a run owns what all of its processes share."""
    if shared_folder() is None:
        owned = ExitStack()
        owned.enter_context(sharing_with_child_processes())
        owned.callback(stop_shared_broker)
        config.add_cleanup(owned.close)


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith("NEARCAST_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def broker():
    """The one broker of the run. A test that stops or reconfigures a broker starts one of its own."""
    return shared_broker()


@pytest.fixture
def apache_kafka(broker):
    if not isinstance(broker, ApacheKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven")
    return broker


@pytest.fixture
def stack(broker, tmp_path):
    with Stack(broker, tmp_path) as running:
        yield running
        for worker in running.workers:
            print(worker.log.read_text())


@pytest.fixture(scope="module")
def browser():
    """For a module at a time, because Playwright keeps an event loop running in the test's thread."""
    try:
        with chromium() as running:
            yield running
    except ChromiumUnavailableError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


@pytest.fixture
def tabs(browser):
    with Tabs(browser) as opened:
        yield opened
    assert not opened.faults


def pytest_collection_modifyitems(items):
    """The tests of one file stay in one process, because they share its browser and any brokers of its own.

    The slowest files go first, so that the processes finish together.
    """

    def place(item):
        return next((number for number, start in enumerate(SLOWEST) if item.nodeid.startswith(start)), len(SLOWEST))

    items.sort(key=place)


def pytest_collection_finish():
    """Python's search for cycles would otherwise go through every imported module, again and again."""
    gc.freeze()
