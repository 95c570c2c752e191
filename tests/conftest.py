from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """A run of the whole suite takes two processes, with a file at a time for each."""
    is_whole = not config.invocation_params.args and not hasattr(config, "workerinput")
    if is_whole and MPI.COMM_WORLD.size == 1 and config.pluginmanager.hasplugin("xdist"):
        config.option.numprocesses, config.option.dist = 2, "loadfile"


def pytest_addoption(parser):
    parser.addoption("--first-cases", action="store_true", help="of each parametrised test alone")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--first-cases"):
        firsts = {item.nodeid.partition("[")[0]: item for item in reversed(items)}
        items[:] = [item for item in items if item in firsts.values()]
    # Ranks that share a core with other work spend most of their time waiting for it.
    items.sort(key=lambda item: item.path.name == "test_ranks.py")


@pytest.fixture
def shared_path(tmp_path) -> Path:
    """A temporary folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
