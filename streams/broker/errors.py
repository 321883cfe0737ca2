"""Kafka's failures, sorted into outages, which a retry may mend, and refusals, which it cannot."""

from nearcast.model.data.errors import NearcastError


class BrokerError(NearcastError):
    """Kafka did not answer, or refused."""


class RefusedError(BrokerError):
    """A failure that no retry can mend. Someone has to change a setting, a right or a credential."""


class DeniedError(RefusedError):
    """The user lacks a right."""


class TooLargeError(RefusedError):
    """A record is larger than its topic allows."""

    def __init__(self, topic: str, size_bytes: int) -> None:
        super().__init__(
            f"{topic} refuses a record of {size_bytes:,} bytes. Raise the topic's max.message.bytes; Kafka's default "
            "of 1048588 is enough. Forecasts also shrink with top_n and per_beat."
        )
        self.topic = topic


# The protocol's error codes, which kafka-python and aiokafka share.
_TOO_LARGE_CODES = (10, 18)
_DENIED_CODES = (29, 30, 31)
_REMEDIES = {
    2: "A stored batch is corrupt. Have the cluster's operator look at that partition.",
    17: "That is not a valid name for a topic. Correct the prefix or the input's topic.",
    26: "Raise session_seconds; most brokers need 6 or more.",
    32: "This machine's clock is far from the broker's. Set it, or widen the topic's message.timestamp limits.",
    35: "nearcast needs Kafka 2.4 or later.",
    37: "Lower the setting partitions.",
    38: "Set replication to no more than the number of brokers.",
    40: "The cluster does not allow that setting. `nearcast topics` prints what to ask its operator for.",
    44: "The cluster has a policy against it. `nearcast topics` prints what to ask its operator for.",
    76: "The broker is too old for the topic's compression. Upgrade it, or choose another codec.",
    81: "The consumer group is full. Run fewer workers, or raise the broker's group.max.size.",
    87: "The topic does not accept the record. Turn off any schema validation on nearcast's own topics.",
}


def is_too_large(error: BaseException) -> bool:
    return getattr(error, "errno", None) in _TOO_LARGE_CODES and not isinstance(error, OSError)


def refusal_in(error: BaseException, action: str) -> RefusedError | None:
    """Return an error with the cause and remedy if no retry can mend a client's error, and otherwise None."""
    if isinstance(error, OSError):
        return None  # its errno is the operating system's, not Kafka's
    code = getattr(error, "errno", None)
    problem = f"Kafka refuses to {action} ({error})."
    if code in _DENIED_CODES:
        return DeniedError(f"{problem} Grant this user the ACLs that `nearcast topics` prints.")
    if code in _REMEDIES:
        return RefusedError(f"{problem} {_REMEDIES[code]}")
    if type(error).__name__ == "UnsupportedCodecError":
        return RefusedError(f"Cannot {action} ({error}). Install nearcast again, with all of its dependencies.")
    if type(error).__name__ == "IncompatibleBrokerVersion":
        return RefusedError(f"{problem} {_REMEDIES[35]}")
    return None
