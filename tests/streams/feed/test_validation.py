import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearcast.model.data.incidents import Incidents
from nearcast.model.data.times import DAY, rfc3339
from nearcast.streams.feed.validation import reported_by_receipt
from nearcast.streams.limits import MAX_RECORD_BYTES, QUOTED_CHARACTERS
from nearcast.streams.state import record_format, records
from nearcast.streams.store import chunks
from tests.support.feed import SENT_AT, quote, read

GOOD = {"id": "A1", "region": "r", "time": "2016-01-01T03:15:00-06:00", "lon": -87.6, "lat": 41, "type": "Burglary"}


def message(**changes):
    return json.dumps(GOOD | changes).encode()


def validate(values, latest=2_000_000_000):
    reading = read(values, latest=latest)
    batches = reading.batches
    refused = reading.refused
    assert sorted([*(i - SENT_AT for batch in batches for i in batch.received), *dict(refused)]) == list(
        range(len(values))
    )
    return {batch.region: batch.incidents for batch in batches}, refused


def test_a_message_becomes_a_row():
    window = message(id=7, time_end="2016-01-01T11:15:00Z", revision=2, retracted=True, source="discovered")
    batches, refused = validate([message(extra={"a": 1}), window, message(id="7", region="s", revision=None)])
    rows = batches["r"].rows
    assert not refused
    assert batches["r"].types == ("burglary",)
    assert rows[["time", "lon", "lat"]].tolist() == [(1451639700, -87.6, 41), (1451643300, -87.6, 41)]
    assert rows[["revision", "retracted", "discovered"]].tolist() == [(0, False, False), (2, True, True)]
    assert rows["key"][1] == batches["s"].rows["key"][0] != rows["key"][0]


def test_a_report_is_made_at_its_own_time_but_live_no_later_than_its_receipt():
    happened = SENT_AT - 5000
    told = [SENT_AT - 600, SENT_AT + 600]
    values = [message(time=rfc3339(happened), reported=value) for value in (*map(rfc3339, told), None, "by phone")]
    values.append(message(time=rfc3339(SENT_AT - 40 * DAY), time_end=rfc3339(SENT_AT - 39 * DAY)))
    [batch] = read(values, latest=2 * SENT_AT).batches
    assert batch.incidents.rows["reported"].tolist() == [*told, 0, 0, 0]
    stored = record_format.decode(record_format.encode(reported_by_receipt(batch))).incidents.rows
    assert stored["reported"].tolist() == [SENT_AT - 600, SENT_AT + 1, SENT_AT + 2, SENT_AT + 3, 0]
    assert stored["half_window_s"].tolist() == [0, 0, 0, 0, DAY // 2]


def test_a_large_fetch_gives_what_its_messages_give_in_order():
    numbers = range(9000)
    faults = {5: {"lat": 91}, 3999: {"time": "2099-01-01T00:00:00Z"}, 4000: {"id": " "}, 8999: {"time_end": "soon"}}
    regions = [f"r{number % (1 + number // 2500)}" for number in numbers]
    types = [f"t{(9000 - number) // 1700}" for number in numbers]
    values = [message(**{"lon": n / 100, "region": regions[n], "type": types[n]} | faults.get(n, {})) for n in numbers]
    batches, refused = validate(values)
    assert [position for position, _ in refused] == list(faults)
    assert batches.keys() == set(regions)
    for region, incidents in batches.items():
        own = [number for number in numbers if regions[number] == region and number not in faults]
        assert incidents.lon.tolist() == [number / 100 for number in own]
        assert [incidents.types[kind] for kind in incidents.rows["type_index"]] == [types[number] for number in own]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (None, "empty"),
        (b"\xff", "Invalid JSON"),
        (b"[]", "one UTF-8 JSON object"),
        (b"[" * 10_000, "Invalid JSON"),
        (message(extra=0).replace(b"0}", b"[" * 300 + b"]" * 300 + b"}"), "recursion limit"),
        (message(pad="x" * 70_000), "the limit is 65,536"),
        (message(time="2016-01-01T03:15:00"), "with an offset"),
        (message(time=1451639700), "time:"),
        (message(time="20160101"), "time:"),
        (message(time="0001-01-01T00:00:00+14:00"), "time:"),
        (message(time="2030-01-01T00:00:00Z"), "sender's clock"),
        (message(time_end="2015-01-01T00:00:00Z"), "before time"),
        (message(lon=float("nan")), "lon:"),
        (message(lon=True), "lon:"),
        (message(lat=91), "lat:"),
        (message(id=" "), "id:"),
        (message(id="\ud800"), "Invalid JSON"),
        (message(id=10**300), "id:"),
        (message(region="../x"), "without a slash"),
        (message(type="x" * 200), "type:"),
        (message(revision=2**62), "revision:"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_refused_with_its_reason_and_its_neighbours_pass(value, reason):
    batches, refused = validate([message(), value, message(id="B")], latest=1_800_000_000)
    assert len(batches["r"]) == 2
    assert [position for position, _ in refused] == [1]
    assert reason in refused[0][1]
    assert len(quote(value).encode()) <= 4 * QUOTED_CHARACTERS


@given(st.dictionaries(st.sampled_from([*GOOD, "revision"]), st.none() | st.text() | st.floats() | st.integers()))
def test_any_message_is_either_taken_or_refused(changes):
    batches, refused = validate([message(**changes)])
    assert len(batches) + len(refused) == 1


def test_a_batch_with_many_long_types_is_split_to_fit_kafka():
    count = 5000
    incidents = Incidents.of(
        10**9 + np.arange(count), np.zeros(count), np.zeros(count), [f"{i}" + "é" * 100 for i in range(count)]
    )
    values = record_format.encode_batch(records.Batch("r", incidents, incidents.time))
    assert max(map(len, values)) <= MAX_RECORD_BYTES
    joined = Incidents.joined([record_format.decode(value).incidents for value in values])
    assert (joined.with_types(incidents.types).rows == incidents.rows).all()


def test_chunks_of_two_writers_assemble_and_damaged_ones_do_not():
    first, second = (np.random.default_rng(seed).bytes(2_000_000) for seed in (1, 2))
    mixed = [
        chunk
        for pair in zip(chunks.split(first, 800_000), chunks.split(second, 800_000), strict=True)
        for chunk in pair
    ]
    mixed[1] = mixed[1][:-1]
    assembler = chunks.Assembler()
    assert [whole for chunk in [b"junk", None, *mixed[::-1]] if (whole := assembler.add(chunk))] == [first]
