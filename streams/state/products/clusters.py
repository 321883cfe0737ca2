"""A target's clusters, and the alerts that people should get. The last message is all that is remembered of them."""

from collections.abc import Iterator

import numpy as np
from xxhash import xxh3_128_hexdigest

from nearcast.model.data.incidents import Incidents, precedence
from nearcast.model.data.times import DAY, HOUR, from_local, from_rfc3339, local_at, rfc3339
from nearcast.model.products.clusters.finding import Finder, FoundCluster, basis_of
from nearcast.model.products.clusters.lives import Life, Scanned, scan_again
from nearcast.model.products.clusters.wording import day_of, figures_of, news_text
from nearcast.model.scanning.daily import DailyScans
from nearcast.streams.limits import ALERTS_KEPT_S
from nearcast.streams.messages import Alert, Clusters, FollowedCluster, LevelTest
from nearcast.streams.state.products.product import Hour

# The test of the level may come and go near its threshold. People hear of it at most this often.
_LEVEL_ALERTS_EVERY_S = 28 * DAY


def make_clusters(hour: Hour) -> Iterator[Clusters]:
    """Return the hour's message. Once a day, and in a target's first hour, it scans when the message is taken."""
    target = hour.target
    last = next(iter(target.latest(Clusters)), None)
    is_due = last is None or from_rfc3339(last.scanned_at) < _latest_scan_time(hour)
    reports = hour.ledger.copy() if is_due else None
    level = None if target.calibration is None else target.calibration.level

    def messages() -> Iterator[Clusters]:
        alerts = [
            alert
            for alert in (last.alerts if last else ())
            if from_rfc3339(alert.timestamp) > hour.start - ALERTS_KEPT_S
        ]
        if reports is not None:
            scanned = _scan(hour, reports, last)
            clusters = [_followed(hour, life) for life in scanned.lives]
            warnings = [*basis_of(target.model, target.rarity, hour.policy.cluster_recurrence_days), *scanned.notes]
            alerts += _cluster_alerts(hour, scanned)
        else:
            assert last is not None
            clusters, warnings = last.clusters, last.warnings
        if hour.stale and not (last and last.stale):
            alerts.append(_stale_alert(hour))
        level_alerted_at = last.level_alerted_at if last else None
        may_alert = level_alerted_at is None or hour.start - from_rfc3339(level_alerted_at) >= _LEVEL_ALERTS_EVERY_S
        has_changed = level is not None and level.changed
        # A silent feed lowers the level too, and has had its own alert.
        if level is not None and has_changed and may_alert and not (hour.stale or (last and last.level_changed)):
            alerts.append(_level_alert(hour, level))
            level_alerted_at = rfc3339(hour.start)
        yield Clusters(
            **hour.header(),
            scanned_at=last.scanned_at if last and reports is None else rfc3339(hour.start),
            recurrence_days=hour.policy.cluster_recurrence_days,
            stale=hour.stale,
            level_changed=has_changed,
            level_alerted_at=level_alerted_at,
            warnings=warnings,
            clusters=clusters,
            alerts=alerts,
        )

    return messages()


def _latest_scan_time(hour: Hour) -> int:
    """Return the last time, up to the hour's start, at which the local clock showed the hour of the daily scan."""
    timezone = hour.target.model.calendar.timezone
    local = local_at(hour.start, timezone)
    return int(from_local(np.array([local - (local - hour.policy.cluster_hour * HOUR) % DAY]), timezone)[0])


def _scan(hour: Hour, reports: Incidents, last: Clusters | None) -> Scanned:
    target = hour.target
    scans = DailyScans(target.model, target.facts(reports), target.rarity.dump_points)
    finder = Finder(scans, target.rarity, hour.policy.cluster_recurrence_days, target.gazetteer)
    revised = set(reports.rows["key"][precedence(reports.rows) > 0].tolist())
    return scan_again(finder, [_life_of(entry) for entry in (last.clusters if last else ())], hour.start, revised)


def _hashes(keys: tuple[int, ...]) -> list[str]:
    return [f"{key:016x}" for key in keys]


def _keys(hashes: list[str]) -> tuple[int, ...]:
    return tuple(int(text, 16) for text in hashes)


def _followed(hour: Hour, life: Life) -> FollowedCluster:
    cluster = life.cluster
    return FollowedCluster(
        id=life.id,
        stage=life.stage,
        first_seen=rfc3339(life.first_seen),
        last_seen=rfc3339(life.last_seen),
        place=cluster.place,
        lon=cluster.lon,
        lat=cluster.lat,
        radius_m=cluster.radius_m,
        since=rfc3339(cluster.since),
        observed=cluster.observed,
        expected=cluster.expected,
        recurrence_days=cluster.recurrence_days,
        text=figures_of(cluster, hour.target.model.calendar.timezone),
        id_hashes=_hashes(cluster.keys),
        told_hashes=_hashes(life.told),
    )


def _life_of(entry: FollowedCluster) -> Life:
    circle = entry.place, entry.lon, entry.lat, entry.radius_m
    cluster = FoundCluster(
        *circle, from_rfc3339(entry.since), entry.expected, entry.recurrence_days, _keys(entry.id_hashes)
    )
    seen = from_rfc3339(entry.first_seen), from_rfc3339(entry.last_seen)
    return Life(entry.id, entry.stage, *seen, cluster, _keys(entry.told_hashes))


def _alert(
    hour: Hour, kind: str, about: tuple[object, ...], text: str, cluster: FollowedCluster | None = None
) -> Alert:
    """The id follows from what the alert is `about`, so an hour that is made again gives the same one."""
    digest = xxh3_128_hexdigest("/".join(map(str, (hour.target.release.region, kind, *about))).encode())
    return Alert(id=f"msg_{digest}", type=kind, timestamp=rfc3339(hour.start), text=text, cluster=cluster)


def _cluster_alerts(hour: Hour, scanned: Scanned) -> list[Alert]:
    model = hour.target.model
    return [
        _alert(
            hour,
            f"cluster.{happening.news}",
            (model.target, happening.life.id, hour.start),
            news_text(happening, model.target, model.calendar.timezone),
            _followed(hour, happening.life),
        )
        for happening in scanned.happenings
    ]


def _stale_alert(hour: Hour) -> Alert:
    """A region's targets share one feed, and so one alert."""
    model = hour.target.model
    silent_hours = (hour.start - max(hour.heard_at, model.end)) // HOUR
    text = f"The feed is stale: no new report has come for {silent_hours:,} hours. Forecasts and clusters lack them."
    return _alert(hour, "feed.stale", (hour.heard_at or model.end,), text)


def _level_alert(hour: Hour, level: LevelTest) -> Alert:
    model = hour.target.model
    change = f"{abs(level.ratio - 1):.0%} {'more' if level.ratio > 1 else 'fewer'}"
    since = day_of(from_rfc3339(level.since), model.calendar.timezone)
    text = f"The level of {model.target} has changed: since {since} there have been {change} incidents than before."
    return _alert(hour, "level.changed", (model.target, hour.start), text)
