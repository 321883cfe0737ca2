from pathlib import Path

import pytest

from nearcast.model import NearcastError
from nearcast.service.settings import Settings, load_settings


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nearcast.toml").write_text('top_n = 1\nsettle_hours = 1\nprefix = "file"\n')
    monkeypatch.setenv("NEARCAST_TOP_N", "2")
    monkeypatch.setenv("NEARCAST_SETTLE_HOURS", "2")
    settings = load_settings(top_n=3, prefix=None)
    assert (settings.top_n, settings.settle_hours, settings.prefix) == (3, 2, "file")
    assert settings.http.startswith("127.0.0.1:")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("topn = 5", "no such setting; use top_n"),
        ("top_n = 0", r"top_n from .*settings\.toml"),
        ('broker = "localhost"', "not HOST:PORT"),
        ("top_n =", "not UTF-8 TOML"),
    ],
)
def test_bad_settings_are_explained(tmp_path, text, message):
    (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(NearcastError, match=message):
        load_settings(tmp_path / "settings.toml")


def test_the_example_file_holds_the_defaults():
    assert load_settings(Path(__file__).parents[2] / "deploy" / "nearcast.toml") == Settings()
