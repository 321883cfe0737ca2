"""The manual builds as a site, and whatever it names or links to exists."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import markdown
import pytest
import typer.main

from nearcast.service.cli import app_with
from nearcast.service.commands.catalogue import COMMANDS
from nearcast.service.settings import Settings

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
OUTSIDE_THE_SITE = [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")]
SOURCE_FOLDERS = ("library", "model", "streams", "service", "benchmarks", "examples", "deploy", "tests")


def text_of(pages):
    return "\n".join(page.read_text() for page in pages)


def html_of(page):
    return markdown.markdown(page.read_text(), extensions=["fenced_code", "tables", "toc"])


def flags_of(command):
    """With those of its subcommands."""
    own = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    return own.union(["--help"], *map(flags_of, getattr(command, "commands", {}).values()))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A strict build fails on a broken link or anchor, and on a page that the navigation leaves out."""
    folder = tmp_path_factory.mktemp("site")
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_search_covers_every_page(site):
    entries = json.loads((site / "search" / "search_index.json").read_text())["docs"]
    assert len({entry["location"].partition("#")[0] for entry in entries}) == len(PAGES)


def test_the_site_fetches_nothing_from_other_hosts(site):
    fetched = re.findall(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="(.*?)"', text_of(site.rglob("*.html")))
    fetched += re.findall(r"""url\(["']?(.*?)\)""", text_of(site.rglob("*.css")))
    assert fetched
    assert not [address for address in fetched if re.match("(https?:)?//", address)]


def test_the_contents_name_every_page():
    linked = re.findall(r"\]\((.*?\.md)\)", (DOCS / "index.md").read_text())
    assert {DOCS / path for path in ("index.md", *linked)} == set(PAGES)


@pytest.mark.parametrize("page", OUTSIDE_THE_SITE, ids=lambda page: page.name)
def test_the_links_of_the_pages_outside_the_site(page):
    links = re.findall(r'(?:href|src)="(?!https?:)(.*?)"', html_of(page))
    assert links
    for link in links:
        path, _, anchor = link.partition("#")
        target = ROOT / path if path else page
        assert target.exists(), link
        assert not anchor or f'id="{anchor}"' in html_of(target), link


def test_every_page_that_the_source_names_exists():
    files = [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*")]
    files = [path for path in files if path.suffix in (".py", ".toml", ".yml", ".yaml", ".json", ".html", ".js")]
    named = {(path, name) for path in files for name in re.findall(r"\bdocs/[\w/-]+\.\w+", path.read_text())}
    assert named
    assert not [(path, name) for path, name in named if not (ROOT / name).exists()]


def test_every_file_that_the_manual_names_exists():
    text = text_of([*PAGES, *OUTSIDE_THE_SITE])
    named = set(re.findall(rf"`((?:{'|'.join(SOURCE_FOLDERS)}|docs)/[\w./-]*)`", text))
    # The example of a new model is a file that the reader writes.
    assert {name for name in named if not (ROOT / name).exists()} == {"model/fit/counts.py"}


def test_every_command_and_flag_that_the_manual_names_exists():
    app = typer.main.get_command(app_with())
    text = text_of([*PAGES, *OUTSIDE_THE_SITE]).replace("\\\n", " ")
    scripts = "".join(re.findall(r"```sh\n(.*?)```", text, re.S))
    uses = re.findall(r"`nearcast ([a-z-]+)([^`]*)`", text) + re.findall(r"^nearcast (\S+)(.*)", scripts, re.M)
    assert uses
    for name, rest in uses:
        if name != "--help":
            assert set(re.findall(r"--[\w-]+", rest)) <= flags_of(app.commands[name]), (name, rest)
    assert set(re.findall(r"`(--[\w-]+)", text)) <= flags_of(app)


def test_every_command_and_setting_is_documented():
    text = text_of([DOCS / "reference" / "commands.md", DOCS / "operate" / "kafka.md"])
    assert {*COMMANDS, *Settings.model_fields} <= set(re.findall(r"`([\w-]+)", text))


def test_every_extra_and_make_target_that_the_manual_names_exists():
    text = text_of([*PAGES, *OUTSIDE_THE_SITE])
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert (
        {"demo"} <= {*re.findall(r'pip install "\.\[(\w+)\]"', text), *re.findall(r"`(\w+)` extra", text)} <= {*extras}
    )
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
    assert {"test"} <= set(re.findall(r"(?:`|^)make ([\w-]+)", text, re.M)) <= set(targets)
