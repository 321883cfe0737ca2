"""Chooses the store that a command on models or incidents works on: a watch's own, or Kafka."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from nearcast.model.data.errors import NearcastError
from nearcast.service.commands.options import connect
from nearcast.service.output import terminal
from nearcast.service.output.logs import configure_logging
from nearcast.service.settings import Settings, load_settings

if TYPE_CHECKING:
    from nearcast.service.watch.storage.data_folder import DataFolder
    from nearcast.streams.broker.log_store import LogStore


@dataclass(frozen=True)
class ChosenStore:
    """`folder` is that of the watch that is meant, if one is. `region` is then the watch's own."""

    settings: Settings
    folder: "DataFolder | None"
    region: str | None
    is_kafka: bool

    @property
    def needed_region(self) -> str:
        if self.region is None:
            raise typer.BadParameter("give the region's name, or a watch's folder with --data", param_hint="'--region'")
        return self.region

    def open(self) -> "LogStore":
        from nearcast.streams.store.local import LocalStore

        if self.is_kafka or self.folder is None:
            return connect(self.settings)
        return LocalStore(self.folder.store, self.settings.keep_models, self.settings.log_retention_days)


def choose_store(
    data: Path | None, region: str | None, broker: str | None, prefix: str | None, config: Path | None
) -> ChosenStore:
    """With --data it is the store that that watch last used.

    Without it, a watch in the usual data folder is meant if it uses the Kafka that the settings name, or if neither
    names one. Otherwise it is Kafka.
    """
    from nearcast.service.watch.storage.data_folder import DataFolder

    settings = load_settings(config, broker=broker, prefix=prefix, data=data)
    configure_logging(settings.log_format)
    on_kafka = ChosenStore(settings, None, region, is_kafka=True)
    usual = DataFolder.all_in(settings.data) if region is None else [DataFolder.of(settings.data, region)]
    if data is None and not (len(usual) == 1 and usual[0].store.exists()):
        return on_kafka

    from nearcast.service.watch.storage.archive import Archive
    from nearcast.service.watch.upkeep import find_folder

    folder = find_folder(settings.data, region, settings.prefix)
    with closing(Archive(folder.store)) as archive:
        manifest = archive.manifest
    named = (settings.broker, settings.prefix) if "broker" in settings.model_fields_set else None
    used = None if manifest.broker is None else (manifest.broker, manifest.prefix)
    if data is None:
        if named != used or (used is None and prefix is not None):
            return on_kafka
        if used is not None:
            return ChosenStore(settings, folder, region, is_kafka=True)
        terminal.err.print(f"Using the watch in {settings.data}. To use Kafka, give --broker.")
    elif used is None and broker is not None:
        raise NearcastError(f"The watch in {data} last ran without Kafka. Leave out --broker, or leave out --data.")
    elif used is not None:
        settings = settings.model_copy(
            update={"broker": broker or manifest.broker, "prefix": prefix or manifest.prefix}
        )
    return ChosenStore(settings, folder, manifest.region, is_kafka=used is not None)
