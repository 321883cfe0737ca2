"""The fork server imports this, so that every fork has a worker's modules and compiled kernels in memory."""

import gc

import nearcast.service.jobs.serve
import nearcast.service.watch.running
import nearcast.streams.worker.worker  # noqa: F401
from nearcast.service.cli import app_with
from tests.support import town
from tests.support.log import Log

app_with(["serve"])
Log(settle_s=0).release(town.model()).send(town.feed(3)).restart()
gc.freeze()
