"""Runs the uv that is installed beside this Python, with pip's settings. uv itself does not read them."""

import ast
import os
import subprocess
import sys
from pathlib import Path

UV_VARIABLES = {
    "index-url": "UV_DEFAULT_INDEX",
    "extra-index-url": "UV_EXTRA_INDEX_URL",
    "find-links": "UV_FIND_LINKS",
    "trusted-host": "UV_INSECURE_HOST",
    "cert": "SSL_CERT_FILE",
    "client-cert": "SSL_CLIENT_CERT",
    "proxy": "ALL_PROXY",
}
# A later section overrides an earlier one, as it does for pip.
SECTIONS = ("global", "install", ":env:")


def pip_settings() -> dict[str, str]:
    listed = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    values = dict(line.split("=", 1) for line in listed.splitlines())
    return {
        name: ast.literal_eval(values[key])
        for section in SECTIONS
        for name in UV_VARIABLES
        if (key := f"{section}.{name}") in values
    }


def main() -> None:
    for name, value in pip_settings().items():
        if name == "find-links":
            # pip passes over a folder that does not exist, but uv stops at it.
            value = ",".join(link for link in value.split() if "://" in link or Path(link).exists())
        if value:
            os.environ.setdefault(UV_VARIABLES[name], value.replace("\n", " ").strip())
    uv = Path(sys.executable).with_name("uv")
    os.execv(uv, [uv, *sys.argv[1:]])


main()
