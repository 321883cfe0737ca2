import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.stack import NEARCAST


@pytest.fixture
def without_extras(tmp_path_factory):
    """A folder that hides the libraries that `make demo` does not install."""
    folder = tmp_path_factory.mktemp("hidden")
    names = re.search("NOT_FOR_THE_DEMO := (.*)", (Path(__file__).parents[2] / "Makefile").read_text())[1]
    for name in names.replace("-", "_").split():
        (folder / f"{name}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


@pytest.mark.parametrize("interrupt", [os.killpg, os.kill], ids=["Ctrl-C", "a signal to the demo alone"])
def test_the_demo_shows_places_and_calibration_and_leaves_no_process(tmp_path, without_extras, interrupt):
    environment = os.environ | {"TMPDIR": str(tmp_path), "BROWSER": "echo Browser at %s", "PYTHONPATH": without_extras}
    with subprocess.Popen(
        [NEARCAST, "demo"], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as demo:
        try:
            assert (
                next(line for line in demo.stdout if line.startswith("Browser"))
                .split()[-1]
                .startswith("http://127.0.0.1:")
            )
            hours = (line for line in demo.stdout if line.startswith("Likeliest places"))
            first = next(hours)
            second = next(hours)
        finally:
            interrupt(demo.pid, signal.SIGINT)
        assert "Stopped" in demo.stdout.read()
    assert demo.returncode == 0
    assert first != second
    assert "Calibration" in second
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)
    assert not list(tmp_path.iterdir())
