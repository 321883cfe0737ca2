"""Values that are built once in a run of the tests, however many processes the run has."""

import hashlib
import inspect
import os
import pickle
import shutil
import tempfile
from contextlib import contextmanager
from functools import wraps
from pathlib import Path

from filelock import FileLock

_FOLDER_VARIABLE = "TESTS_SHARED_FOLDER"


@contextmanager
def sharing_with_child_processes():
    """Make the run's folder, and remove it afterwards. The processes that this one starts inherit its name."""
    folder = os.environ[_FOLDER_VARIABLE] = tempfile.mkdtemp(prefix="nearcast-tests-")
    try:
        yield
    finally:
        del os.environ[_FOLDER_VARIABLE]
        shutil.rmtree(folder, ignore_errors=True)


def shared_folder():
    """The run's folder, or None outside a run of the tests, as in a benchmark."""
    return Path(name) if (name := os.environ.get(_FOLDER_VARIABLE)) else None


def built_once(build):
    """Like `functools.cache`, but all processes of a run share the result, and every call gets a copy of its own.

    So a test may change what it is given, and no other test sees the change. `build` must depend on its arguments
    alone. Do not call it while a monkeypatch changes its result, unless every caller has the same patch.
    """
    signature = inspect.signature(build)
    pickles = {}

    @wraps(build)
    def copy_of_the_result(*arguments, **keywords):
        call = signature.bind(*arguments, **keywords)
        call.apply_defaults()
        key = repr([_name_of(value) if callable(value) else value for value in (build, *call.arguments.values())])
        if key not in pickles:
            pickles[key] = _stored_or_made(key, lambda: pickle.dumps(build(*arguments, **keywords)))
        return pickle.loads(pickles[key])

    return copy_of_the_result


def _name_of(function):
    assert "<" not in function.__qualname__, "a lambda or a local function has no name that another process knows"
    return f"{function.__module__}.{function.__qualname__}"


def _stored_or_made(key, make):
    if (folder := shared_folder()) is None:
        return make()
    path = folder / hashlib.sha256(key.encode()).hexdigest()
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            path.write_bytes(make())
        return path.read_bytes()
