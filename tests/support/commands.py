"""Runs a nearcast command inside the test's process, which saves the seconds that a new process spends on imports."""

import gc
import io
import logging
import os
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest.mock import patch

from nearcast.service import cli
from nearcast.streams.broker.clients import Clients


def run_in_process(*words, environment=None):
    """Return what `subprocess.run` would: for example, `run_in_process("models", "--json").stdout`.

    The command has no terminal and no input. An exception that would have ended it with a traceback is raised.
    """
    line = ["nearcast", *map(str, words)]
    with ExitStack() as undoing:
        undoing.enter_context(patch.dict(os.environ, dict(environment or os.environ), clear=True))
        undoing.enter_context(patch.multiple(sys, argv=line, stdin=io.StringIO()))
        undoing.enter_context(patch.multiple(logging.root, handlers=[], level=logging.root.level))
        undoing.enter_context(patch.object(gc, "freeze"))
        stdout = undoing.enter_context(redirect_stdout(io.StringIO()))
        stderr = undoing.enter_context(redirect_stderr(io.StringIO()))
        _close_connections_with(undoing)
        try:
            cli.main()
            status = 0
        except SystemExit as ended:
            status = ended.code or 0
    return CompletedProcess(line, status, stdout.getvalue(), stderr.getvalue())


def _close_connections_with(undoing):
    """A command leaves its connections to Kafka for the end of its process to close."""
    start = Clients.__init__

    def start_and_close_later(clients, *arguments):
        start(clients, *arguments)
        undoing.callback(clients.close)

    undoing.enter_context(patch.object(Clients, "__init__", start_and_close_later))
