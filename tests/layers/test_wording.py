"""Messages carry parameters as data. A command words them as flags, and the library as keywords."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import nearcast
from nearcast.model.data.errors import NearcastError, TooLittleDataError
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.service.output.logs import LogFormat, configure_logging
from nearcast.service.output.wording import as_a_command, as_flags, renaming
from nearcast.service.workflows.user_log import UserLog
from nearcast.streams.broker.errors import TooLargeError
from tests.support.commands import run_in_process

ZONE = "America/Chicago"
# Users' own text, which looks like a flag, a keyword and two kinds of template.
COLUMNS = "--foo,end=,{start},%s"
TABLE = f"time,lon,lat,{COLUMNS}\n2016-01-01 10:00,-87.6,41.8,theft,a,b,c\n"


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "--bar.csv"
    path.write_text(TABLE)
    return path


def ingest(table, flag):
    """What `nearcast ingest` says on standard error."""
    return run_in_process("ingest", table, "--timezone", ZONE, "--out", table.with_name("out.csv"), flag).stderr


@pytest.mark.parametrize(
    ("parameter", "flag", "keyword"),
    [
        (Parameter("cell_size"), "--cell-size", "cell_size="),
        (Parameter("as_recorded", "strays"), "--as-recorded strays", 'as_recorded="strays"'),
        (Parameter("swap_axes", True), "--swap-axes", "swap_axes=True"),
        (Parameter("top", 1), "--top 1", "top=1"),
        (Parameter("sheet", 'Año "1"'), "--sheet 'Año \"1\"'", r'sheet="Año \"1\""'),
        (Parameter("time_column", ["a", "b c"]), "--time-column a --time-column 'b c'", 'time_column=["a", "b c"]'),
        (Parameter("options", {"covariates": "A,B"}), "--set covariates=A,B", 'options={"covariates": "A,B"}'),
    ],
)
def test_a_parameter_is_worded_as_its_reader_would_type_it(parameter, flag, keyword):
    error = NearcastError("Give ", parameter, ".")
    assert (as_flags(error), str(error), error.args) == (f"Give {flag}.", f"Give {keyword}.", (f"Give {keyword}.",))


def test_a_note_leaves_the_users_text_alone(table, capsys):
    nearcast.read_incidents(table, ZONE, type_column="--foo")
    assert "type = '--foo'. Options such as time_column= choose others." in capsys.readouterr().err
    assert "type = '--foo'. Options such as --time-column choose others." in ingest(table, "--type-column=--foo")


def test_an_error_leaves_the_users_text_alone(table):
    def wanted(parameter):
        return f"{table} has no column '--quux'. Give {parameter} one of: time, lon, lat, {COLUMNS.replace(',', ', ')}."

    with pytest.raises(NearcastError) as raised:
        nearcast.read_incidents(table, ZONE, type_column="--quux")
    assert str(raised.value) == wanted("type_column=")
    assert raised.value.phrase.parameters == (Parameter("type_column"),)
    assert wanted("--type-column") in ingest(table, "--type-column=--quux")


def test_an_error_that_another_quotes_keeps_its_parameters(table):
    other = table.with_name("other.csv")
    other.write_text(TABLE.replace("-87.6,41.8", "41.8,-87.6"))
    with pytest.raises(NearcastError) as raised:
        nearcast.read_incidents([table, other], ZONE, type_column="none", quiet=True)
    assert as_flags(raised.value).startswith(f"{other}: Longitude and latitude look swapped")
    assert as_flags(raised.value).endswith("Add --swap-axes.")


def test_a_caller_may_know_a_parameter_by_another_name(capsys):
    remedy = Phrase("Give an earlier ", Parameter("end"), " than 'end', or a ", Parameter("boundary"), ".")
    with as_a_command():
        with renaming(end="fit_end"):
            UserLog().say(remedy)
        with pytest.raises(TooLittleDataError) as raised, renaming(end="fit_end"):
            raise TooLittleDataError(remedy)
        UserLog().say(remedy)
    renamed, afterwards = capsys.readouterr().err.splitlines()
    assert renamed == as_flags(raised.value) == "Give an earlier --fit-end than 'end', or a --boundary."
    assert str(raised.value) == "Give an earlier fit_end= than 'end', or a boundary=."
    assert afterwards == "Give an earlier --end than 'end', or a --boundary."


def test_a_commands_notes_name_flags_from_any_thread(capsys):
    with as_a_command():
        user_log = UserLog()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(user_log.say, "See ", Parameter("end_column")).result()
    assert capsys.readouterr().err == "See --end-column\n"


@pytest.mark.parametrize("error", [TooLittleDataError("Give ", Parameter("start")), TooLargeError("topic", 5)])
def test_an_error_crosses_to_another_process_whole(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.args, vars(copy)) == (type(error), error.args, vars(error))


@pytest.mark.parametrize("form", LogFormat)
def test_the_log_names_flags(form, monkeypatch, capsys):
    monkeypatch.setattr(logging.root, "handlers", [])
    configure_logging(form)
    logging.getLogger("nearcast").error("Cannot refit %s: %s", "end=", NearcastError("See ", Parameter("allow_gaps")))
    assert "Cannot refit end=: See --allow-gaps" in capsys.readouterr().err
