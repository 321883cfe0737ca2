"""The quick reader never takes what pydantic would refuse, nor reads it otherwise."""

import json
import math

import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from nearcast.streams.feed.plain import Report, plain_reports
from nearcast.streams.feed.validation import parse_json

SOUND = {"id": "a", "region": "town", "time": "2016-01-01T03:15:00-06:00", "lon": 1.5, "lat": 2, "type": "theft"}
TIMES = [
    f"2016-01-01{middle}{clock}{zone}"
    for middle in "Tt _"
    for clock in ("03:15", "03:15:59.5", "03:15:59.9999996", "03:15:59,5", "23:59:60", "24:00:00", "031559")
    for zone in ("", "Z", "z", "+0100", "+01", "-06:00", "+24:00", "+01:00:30")
]
WORDS = ["", " ", " a", "a\u00a0", "a/b", "a\n", "a\x1f", "é" * 64, "a" * 65, "a" * 129, "a" * 257, "discovered", "1"]
NUMBERS = [0, -1, 1.0, 90.1, 181, 2**62, 2**63, 2**64, -(2**64), 1e400, math.nan, 1451606400]
DEEP = json.loads("[" * 250 + "]" * 250)
ODD = st.sampled_from(TIMES) | st.sampled_from([*WORDS, *NUMBERS, None, True, False, [], {}, DEEP])
CHANGES = st.dictionaries(st.sampled_from([*Report.__struct_fields__, "other"]), ODD, max_size=2)


def to_the_second(report):
    fields = msgspec.structs.asdict(report)
    return {name: value.timestamp() // 1 if hasattr(value, "tzinfo") else value for name, value in fields.items()}


def assert_agrees(values):
    reports = plain_reports(values)
    for value, report in zip(values, reports, strict=True):
        assert report is None or to_the_second(report) == to_the_second(Report(**parse_json(value)))
        assert plain_reports([value]) == [report], "its neighbours do not matter"
    return reports


def test_each_odd_value_in_each_field():
    odd = [*TIMES, *WORDS, *NUMBERS, None, True, [], DEEP]
    changed = [SOUND | {name: value} for name in (*Report.__struct_fields__, "other") for value in odd]
    assert any(assert_agrees([json.dumps(message).encode() for message in changed]))


@settings(max_examples=50)
@given(st.lists(CHANGES, max_size=40))
def test_any_mixture(changes):
    assert_agrees([json.dumps(SOUND | change, ensure_ascii=False).encode() for change in changes])


def test_sound_messages_are_taken_around_bad_ones():
    sound = json.dumps(SOUND).encode()
    bad = [None, b"", b"{", sound + sound, sound[:-1] + b', "other": "\xff"}']
    reports = plain_reports([value for one in bad for value in (*[sound] * 20, one)])
    assert [report is None for report in reports] == ([False] * 20 + [True]) * len(bad)
