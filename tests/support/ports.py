"""Ports for the servers that tests start."""

import os
from itertools import count

from nearcast.service import embedded_broker

# The system gives outgoing connections ports from 32768 on, and could take one before its server has started.
_FIRST = 20_000
_EACH_PROCESS = 500
_PROCESSES = 24
_worker = os.environ.get("PYTEST_XDIST_WORKER", "").removeprefix("gw")
_own_first = _FIRST + _EACH_PROCESS * (int(_worker or os.getpid()) % _PROCESSES)
_asked = count(os.getpid())


def free_port():
    """Each test process goes round a range of its own, so two never choose the same."""
    return embedded_broker.free_port(_own_first + next(_asked) % _EACH_PROCESS)
