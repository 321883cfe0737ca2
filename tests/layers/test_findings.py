"""A finding names its remedy in the words of whoever fitted the model, and is stored as plain text."""

from dataclasses import replace

import polars as pl
import pytest

import nearcast
from nearcast.model.compiled.definition import model_to_bytes
from nearcast.model.compiled.model_file import model_from_bytes
from nearcast.model.data.times import DAY
from nearcast.model.fit.flaws.kinds import STRAYS, new_finding, what_was_done
from nearcast.service.output.findings import with_worded_findings
from tests.support import town


@pytest.fixture
def new_fit():
    finding = new_finding(STRAYS, "A '--type' is far. ", what_was_done(STRAYS, [], "It was left out."))
    return replace(town.model(), findings=(finding,))


def test_a_command_and_the_library_word_one_model_each_in_their_own_way(new_fit):
    by_library = with_worded_findings(new_fit, for_a_command=False)
    by_command = with_worded_findings(new_fit, for_a_command=True)
    said = "A '--type' is far. It was left out. {} turns that off."
    for model, remedy in ((by_library, 'as_recorded="strays"'), (by_command, "--as-recorded strays")):
        for form in (model, model_from_bytes(model_to_bytes(model))):
            (finding,) = form.findings
            assert (finding.kind, type(finding.message), finding.message) == (STRAYS, str, said.format(remedy))
            assert form.id == replace(by_command).id


def test_a_stored_finding_is_never_reworded(new_fit):
    stored = model_from_bytes(model_to_bytes(with_worded_findings(new_fit, for_a_command=True)))
    assert "--as-recorded strays" in repr(with_worded_findings(stored, for_a_command=False))


def test_the_librarys_fit_gives_a_remedy_that_is_a_keyword():
    some = town.incidents().between(town.START, town.START + 30 * DAY)
    lon = some.lon.copy()
    lon[0] += 0.3
    frame = pl.DataFrame({"time": some.time, "lon": lon, "lat": some.lat, "type": town.type_names(some).tolist()})
    model = nearcast.fit(frame, "burglary", timezone=town.CITY.timezone, cell_size=300, quiet=True)
    (message,) = [finding.message for finding in model.findings if finding.kind == STRAYS]
    assert type(message) is str
    assert message.endswith('boundary= would choose another. as_recorded="strays" turns that off.')
