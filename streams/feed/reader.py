"""Turns the messages of one input topic into incidents by region, or into the reasons why not."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import cast

import numpy as np
from pydantic import ValidationError

from nearcast.model.data.arrays import Ints
from nearcast.model.data.incidents import Incidents
from nearcast.streams.feed.envelopes import is_framed, open_message
from nearcast.streams.feed.inputs import Input
from nearcast.streams.feed.mapping import Mapping, Message
from nearcast.streams.feed.plain import Report, plain_reports
from nearcast.streams.feed.validation import BOM, UnreadableError, incidents_of, parse_json, reason_of
from nearcast.streams.limits import MAX_ENVELOPE_BYTES, MAX_MESSAGE_BYTES, QUOTED_CHARACTERS
from nearcast.streams.messages import Incident
from nearcast.streams.state.records import Batch

# So many messages stay in the processor's cache while their columns are taken.
_MESSAGES_AT_ONCE = 4000


@dataclass(frozen=True)
class ReadMessages:
    """What some messages gave: a batch for each region, and the refusals.

    `refused` has the position and reason of each message that gave no incident, tombstones apart.
    """

    batches: list[Batch]
    refused: list[tuple[int, str]]


class MessageReader:
    """Reads the messages of one input topic.

    Without an `Input`, the topic is nearcast's own. Its messages are held to the strict form, unless wrapped.
    """

    def __init__(self, source: Input | None = None) -> None:
        self._mapped = source is not None
        self._mapping = Mapping(source or Input(topic="incidents"))
        self._changes_seen = False

    def read(self, messages: Sequence[Message], received: Ints, latest: Ints) -> ReadMessages:
        """Turn messages into batches and refusals.

        For each message, `received` has its time of arrival, and `latest` the time from which its incident is refused
        as too far ahead.
        """
        parts = []
        refused: dict[int, str] = {}
        number_of: defaultdict[str, int] = defaultdict(count().__next__)
        regions = [np.zeros(0, np.int64)]
        positions = [np.zeros(0, np.int64)]
        for first in range(0, len(messages), _MESSAGES_AT_ONCE):
            reports, origins = self._reports(messages, received, first, refused)
            incidents, wrong = incidents_of(reports, latest[origins])
            refused |= {int(origins[i]): reason for i, reason in wrong.items()}
            names = map(attrgetter("region"), reports)
            numbers = np.fromiter(map(number_of.__getitem__, names), np.int64, len(reports))
            numbers[list(wrong)] = -1
            parts.append(incidents)
            regions.append(numbers)
            positions.append(origins)
        everything = Batch("", Incidents.joined(parts), received[np.concatenate(positions)])
        return ReadMessages(_by_region(everything, np.concatenate(regions), list(number_of)), sorted(refused.items()))

    def _reports(
        self, messages: Sequence[Message], received: Ints, first: int, refused: dict[int, str]
    ) -> tuple[list[Report], Ints]:
        """Return the reports in some messages from `first` on, and the position of each one's message.

        A message that cannot be read is added to `refused`.
        """
        some = messages[first : first + _MESSAGES_AT_ONCE]
        plain = [None] * len(some) if self._mapped else plain_reports(list(map(attrgetter("value"), some)))
        if all(plain):
            return cast(list[Report], plain), np.arange(first, first + len(some))
        reports: list[Report] = []
        positions: list[int] = []
        for position, (message, report) in enumerate(zip(some, plain, strict=True), first):
            arrival = int(received[position])
            try:
                found = [report] if report else [Report(**each) for each in self.reports_in(message, arrival)]
            except UnreadableError as error:
                refused[position] = str(error)
            else:
                reports += found
                positions += [position] * len(found)
        return reports, np.array(positions, np.int64)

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


def _by_region(batch: Batch, numbers: Ints, names: list[str]) -> list[Batch]:
    """Split a batch by each report's number in `names`, keeping their order. Those with -1 are left out."""
    order = np.argsort(numbers, kind="stable")
    _, *by_region = np.split(order, np.searchsorted(numbers[order], np.arange(len(names))))
    found = zip(names, by_region, strict=True)
    return [Batch(name, batch.incidents[own].trimmed(), batch.received[own]) for name, own in found if len(own)]


def _limit_size(value: bytes, limit: int) -> None:
    if len(value) > limit:
        raise UnreadableError(f"the message has {len(value):,} bytes; the limit is {limit:,}")


def _is_json(value: bytes) -> bool:
    try:
        json.loads(value)
    except (ValueError, RecursionError):
        return False
    return True
