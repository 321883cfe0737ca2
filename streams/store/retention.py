"""Which of a target's models are kept. Nothing here touches Kafka."""

from nearcast.streams.state.records import Release

RESTORED = "restored"

Upload = tuple[str, int]
"""One copy of a model on the models topic: its digest and its first offset. A rollback lists an upload again."""


def upload_of(release: Release) -> Upload:
    return release.digest, release.first


def lineage(history: list[Release]) -> list[Release]:
    """The live model and those it succeeded. Going back to a model drops what came after it."""
    line: list[Release] = []
    for release in history:
        ids = [r.model for r in line]
        if release.model in ids and (release.note == RESTORED or release.model == ids[-1]):
            del line[len(ids) - 1 - ids[::-1].index(release.model) :]
        line.append(release)
    return line


def kept_uploads(history: list[Release], needed_digests: set[str], count: int) -> set[Upload]:
    """Return the uploads to keep, given a target's releases, oldest first.

    They are the last `count` that were published, the last `count` that rollbacks would reach, and those that
    checkpoints need.

    A worker that starts from a checkpoint repeats the hours after it, so the `count` that followed are needed too.
    """
    newest_first = list(dict.fromkeys(map(upload_of, reversed(history))))
    kept = set(newest_first[:count])
    kept.update(map(upload_of, lineage(history)[-count:]))
    last_use = {release.digest: place for place, release in enumerate(history) if release.digest in needed_digests}
    kept.update(upload_of(history[place]) for place in last_use.values())
    if last_use:
        following = max(last_use.values()) + 1
        kept.update(map(upload_of, history[following : following + count]))
    return kept
