"""Starts a nearcast process as a fork of a server that has already imported nearcast.

A worker that is started anew spends seconds on imports. A fork is as real a process, with its own signals, threads and
exit status, and it is at work at once.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import chdir
from functools import cache
from multiprocessing import forkserver
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")


@cache
def _start_the_server():
    _CONTEXT.set_forkserver_preload(["tests.support.preloaded"])
    with chdir(Path(__file__).parents[2]):  # the server finds `tests` in its working directory
        forkserver.ensure_running()


def _run(line, environment, folder, log, clock_lead_s):
    import tests.support.preloaded  # noqa: F401  (the server hides a failure of this import)
    from nearcast.service import cli
    from nearcast.service.watch import folder as folders
    from nearcast.service.web import stalls

    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output, stream.fileno())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    true_time = time.time
    time.time = lambda: true_time() + clock_lead_s.value
    if "TESTS_FILES_SETTLE_S" in environment:
        folders.SETTLE_S = folders._SETTLE_MID_LINE_S = float(environment["TESTS_FILES_SETTLE_S"])
    stalls.STALLED_AFTER_S = float(environment.get("TESTS_STALLED_AFTER_S", stalls.STALLED_AFTER_S))
    sys.argv = line
    cli.main()


class ForkedNearcast:
    """The part of `subprocess.Popen` that the tests use, and a wall clock that the test can move."""

    def __init__(self, words, environment, log, clock=None):
        _start_the_server()
        self.args = ["nearcast", *map(str, words)]
        self.returncode = None
        self._clock_lead_s = _CONTEXT.RawValue("d", 0)
        if clock is not None:
            self.set_clock(clock)
        Path(log).write_bytes(b"")
        arguments = self.args, dict(environment), os.getcwd(), os.path.abspath(log), self._clock_lead_s
        self._process = _CONTEXT.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def set_clock(self, seconds):
        """Make the process's `time.time()` give this now, and run on from there."""
        self._clock_lead_s.value = seconds - time.time()

    def poll(self):
        self.returncode = self._process.exitcode
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
