"""Logging: text for people, or one JSON object a line."""

import logging
from enum import StrEnum

from pythonjsonlogger.json import JsonFormatter


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class _OneLine(logging.Formatter):
    """A formatter that escapes line breaks and terminal codes, so that users' text cannot forge a line of the log."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return super().formatMessage(record).replace("\n", "\\n").replace("\r", "\\r").replace("\x1b", "\\x1b")


def configure_logging(form: LogFormat = LogFormat.TEXT) -> None:
    """Send the log to standard error, as text or as JSON.

    The Kafka clients stay at warnings and above, because their debug output quotes SASL exchanges.
    """
    handler = logging.StreamHandler()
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
