"""Turns the messages of one input topic into incidents by region, or into the reasons why not."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import cast

from pydantic import ValidationError

from nearcast.model.data.arrays import Ints
from nearcast.streams.feed.envelopes import is_framed, open_message
from nearcast.streams.feed.inputs import Input
from nearcast.streams.feed.mapping import Mapping, Message
from nearcast.streams.feed.plain import Report, plain_reports
from nearcast.streams.feed.validation import BOM, UnreadableError, batches_of, parse_json, reason_of
from nearcast.streams.limits import MAX_ENVELOPE_BYTES, MAX_MESSAGE_BYTES, QUOTED_CHARACTERS
from nearcast.streams.messages import Incident
from nearcast.streams.state.records import Batch


@dataclass(frozen=True)
class Reading:
    """What some messages gave: a batch for each region, and the refusals.

    `refused` has the position and reason of each message that gave no incident, tombstones apart.
    """

    batches: list[Batch]
    refused: list[tuple[int, str]]


class Reader:
    """Reads the messages of one input topic.

    Without an `Input`, the topic is nearcast's own. Its messages are held to the strict form, unless wrapped.
    """

    def __init__(self, source: Input | None = None) -> None:
        self._mapped = source is not None
        self._mapping = Mapping(source or Input(topic="incidents"))
        self._changes_seen = False

    def read(self, messages: Sequence[Message], received: Ints, latest: Ints) -> Reading:
        """Turn messages into batches and refusals.

        For each message, `received` has its time of arrival, and `latest` the time from which its incident is refused
        as too far ahead.
        """
        plain = [None] * len(messages) if self._mapped else plain_reports(list(map(attrgetter("value"), messages)))
        if all(plain):
            batches, refused = batches_of(cast(list[Report], plain), received, latest)
            return Reading(batches, sorted(refused.items()))
        reports: list[Report] = []
        positions: list[int] = []
        unreadable: dict[int, str] = {}
        for position, (message, report, arrival) in enumerate(zip(messages, plain, received.tolist(), strict=True)):
            try:
                found = [report] if report else [Report(**each) for each in self.reports_in(message, arrival)]
            except UnreadableError as error:
                unreadable[position] = str(error)
            else:
                reports += found
                positions += [position] * len(found)
        batches, refused = batches_of(reports, received[positions], latest[positions])
        unreadable |= {positions[i]: reason for i, reason in refused.items()}
        return Reading(batches, sorted(unreadable.items()))

    def reports_in(self, message: Message, received: int) -> list[Incident]:
        """Return the reports in one message, or raise `UnreadableError`.

        A tombstone gives none, because the deletion before it has already withdrawn the incident.
        """
        value = message.value
        if value is None and self._expects_tombstones(message.key or b""):
            return []
        if not value:
            raise UnreadableError("the message is empty; send one JSON object for each incident")
        _limit_size(value, MAX_ENVELOPE_BYTES)
        strict_reason = ""
        if not self._mapped and len(value) <= MAX_MESSAGE_BYTES:
            try:
                return [parse_json(value.removeprefix(BOM))]
            except ValidationError as error:
                strict_reason = reason_of(error)
        opened = open_message(value)
        if not self._mapped and not opened.layers:
            _limit_size(value, MAX_MESSAGE_BYTES)
            raise UnreadableError(strict_reason)
        self._changes_seen |= opened.is_change
        if opened.layers and opened.record is None and not opened.is_change and opened.envelope is None:
            return []  # Kafka Connect may wrap a tombstone too
        return self._mapping.reports(opened, message, received)

    def quote(self, message: Message) -> str:
        """What a rejection shows of a message. Other fields may name people, so they are left out."""
        value = (message.value or b"")[:MAX_ENVELOPE_BYTES]
        try:
            opened = open_message(value)
        except UnreadableError:
            own_text = not self._mapped and not is_framed(value) and not _is_json(value)
            text = value[:MAX_MESSAGE_BYTES].decode("utf-8-sig", errors="replace") if own_text else ""
        else:
            if self._mapped or opened.layers:
                text = json.dumps(self._mapping.found_in(opened, message))
            elif isinstance(opened.record, dict):
                text = json.dumps({name: v for name, v in opened.record.items() if name in Incident.__annotations__})
            else:
                text = json.dumps(opened.record)
        return text if len(text) <= QUOTED_CHARACTERS else text[: QUOTED_CHARACTERS - 1] + "…"

    def _expects_tombstones(self, key: bytes) -> bool:
        return self._mapped or self._changes_seen or key.startswith(b"{") or is_framed(key)


def _limit_size(value: bytes, limit: int) -> None:
    if len(value) > limit:
        raise UnreadableError(f"the message has {len(value):,} bytes; the limit is {limit:,}")


def _is_json(value: bytes) -> bool:
    try:
        json.loads(value)
    except (ValueError, RecursionError):
        return False
    return True
