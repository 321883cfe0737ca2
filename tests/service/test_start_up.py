"""What a command does before its own work."""

import os
import subprocess
import sys

from tests.support.stack import NEARCAST


def test_the_overview_imports_no_heavy_library():
    done = subprocess.run([sys.executable, "-X", "importtime", NEARCAST, "--help"], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "publish-model" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "kafka", "polars", "numba"}


def test_a_watch_starts_without_the_kafka_clients_and_the_optimisers():
    program = """
import sys
import nearcast.service.watch.running
from nearcast.model.fit.fitting import DEFAULT, Recipe
Recipe.checked(DEFAULT, {})
print(*sys.modules)
"""
    imported = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "aiohttp" in imported
    assert not imported & {"kafka", "aiokafka", "faust", "scipy.optimize"}


def test_compiling_is_announced_once_and_only_on_the_first_run(tmp_path):
    program = """
import numpy as np
from nearcast.model.data.filters import sums_before
from nearcast.model.data.progress import tell_of_compiling
from nearcast.model.data.thin_days import thin_days
with tell_of_compiling(print):
    sums_before(np.ones(3), 0.5)
    thin_days(np.zeros(3), np.ones(3))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.check_output([sys.executable, "-c", program], env=environment, text=True) for _ in range(2)]
    assert [said.count("Compiling") for said in runs] == [1, 0]
