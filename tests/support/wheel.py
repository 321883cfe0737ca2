"""Builds the wheel, installs it outside the checkout, and runs the README's first command with it: `make wheel`.

The install has no extra and no tool for development, so it shows a missing dependency or a file that the wheel lacks.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from nearcast.model.data.incidents import Incidents
from tests.support import town

ROOT = Path(__file__).parents[2]


def uv(*words):
    subprocess.run([sys.executable, ROOT / ".ci" / "uv.py", "--quiet", *words], check=True)


def first_command():
    """The README's first call of nearcast, without the name of the program."""
    text = (ROOT / "README.md").read_text().replace("\\\n", " ")
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    return shlex.split(re.search(r"^nearcast (.*)", commands, re.M)[1], comments=True)


def write_incidents(path):
    """The made-up town stands in for the README's city, with its dates and its target."""
    incidents = town.CITY.simulate(town.local("2017-08-01"), town.local("2017-10-03"), seed=1)
    types = tuple("robbery" if name == "burglary" else name for name in incidents.types)
    town.write_csv(path, Incidents(incidents.rows, types))


def check(folder):
    # uv builds the wheel from the source distribution, so this checks both.
    uv("build", "--python", sys.executable, "--out-dir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    uv("venv", "--python", sys.executable, folder / "venv")
    uv("pip", "install", "--python", folder / "venv", "--constraint", ROOT / "constraints.txt", wheel)

    words = first_command()
    write_incidents(folder / words[1])
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    print(f"With {wheel.name}: nearcast {shlex.join(words)}", flush=True)
    command = [folder / "venv" / "bin" / "nearcast", *words]
    printed = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    print(printed)
    ranks = re.findall(r"^ +(\d+) .*\d%", printed, re.M)
    wanted = [str(rank + 1) for rank in range(int(words[words.index("--top") + 1]))]
    if ranks != wanted:
        sys.exit(f"The command should list the ranks {wanted}, but it lists {ranks}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        check(Path(temporary))
