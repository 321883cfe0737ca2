"""Logging: text for people, or one JSON object a line."""

import logging
from enum import StrEnum
from typing import Any

from pythonjsonlogger.json import JsonFormatter

from nearcast.model.data.errors import NearcastError
from nearcast.model.data.phrases import Parameter, Phrase
from nearcast.service.output.escapes import printable
from nearcast.service.output.wording import as_flags


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class _OneLine(logging.Formatter):
    """A formatter that escapes line breaks and terminal codes, so that users' text cannot forge a line of the log."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def formatException(self, ei: Any) -> str:
        return printable(super().formatException(ei), keep="\n")


def _word_as_flags(record: logging.LogRecord) -> bool:
    """Name flags in the errors and phrases that are a record's arguments, as in `log.warning("%s", error)`."""
    if isinstance(record.args, tuple):
        worded = NearcastError | Phrase | Parameter
        record.args = tuple(as_flags(one) if isinstance(one, worded) else one for one in record.args)
    return True


def configure_logging(form: LogFormat = LogFormat.TEXT) -> None:
    """Send the log to standard error, as text or as JSON.

    The Kafka clients stay at warnings and above, because their debug output quotes SASL exchanges.
    """
    handler = logging.StreamHandler()
    handler.addFilter(_word_as_flags)
    if form is LogFormat.JSON:
        names = {"levelname": "level", "name": "logger"}
        handler.setFormatter(JsonFormatter([*names, "message"], rename_fields=names, timestamp="time"))
    else:
        handler.setFormatter(_OneLine("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("nearcast").setLevel(logging.INFO)
    # These log every retry of an outage. nearcast reports it once, with its remedy.
    for name in ("kafka", "aiokafka"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    # Faust's health checks expect offsets to be committed, and the processor keeps its own.
    logging.getLogger("faust.transport.drivers.aiokafka").setLevel(logging.CRITICAL)


def logs_are_json() -> bool:
    return any(isinstance(handler.formatter, JsonFormatter) for handler in logging.root.handlers)
