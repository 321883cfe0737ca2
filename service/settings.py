"""Settings. A flag beats the environment (`NEARCAST_TOP_N`), which beats the TOML file."""

import os
import re
import tomllib
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, NoDecode, SettingsConfigDict

from nearcast.model.errors import NearcastError
from nearcast.model.times import DAY, HOUR
from nearcast.service.durations import horizon_hours
from nearcast.service.logs import LogFormat
from nearcast.streams.config import Clock, Connection, Policy
from nearcast.streams.limits import MAX_LISTED_CELLS
from nearcast.streams.security import Mechanism, Security

DEFAULT_FILE = Path("nearcast.toml")
SECRETS = ("sasl_password", "tls_key_password", "http_token")


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):(\d{1,5})", address.strip())
    if not match or int(match[2]) > 65535:
        raise ValueError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:9092")
    return match[1].strip("[]"), int(match[2])


def _address(text: str) -> str:
    split_address(text)
    return text.strip()


def _addresses(text: str) -> str:
    return ",".join(_address(part) for part in text.split(","))


def _tile_url(url: str) -> str:
    host, numbers = r"https?://(\{s\}\.)?[\w.-]+(:\d+)?/\S*", ("{z}", "{x}", "y}")
    known = set(re.findall(r"\{(.*?)\}", url)) <= {"s", "z", "x", "y", "-y", "r"}
    if not (re.fullmatch(host, url, re.ASCII) and known and all(number in url for number in numbers)):
        raise ValueError("give a template such as https://tiles.example.org/{z}/{x}/{y}.png")
    return url


def _horizons(value: object) -> tuple[int, ...]:
    """Hours, from a list or from text with commas. The next hour is always published."""
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    return tuple(sorted({horizon_hours(str(part)) for part in parts} - {1}))


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="NEARCAST_", env_ignore_empty=True, frozen=True, allow_inf_nan=False)

    broker: Annotated[str, AfterValidator(_addresses)] = "127.0.0.1:9092"
    prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")] = Connection.prefix
    partitions: Annotated[int, Field(ge=1, le=1000)] = Connection.partitions
    replication: Annotated[int, Field(ge=1)] | None = None
    log_retention_days: Annotated[int, Field(ge=1)] = Connection.log_retention_days

    tls: bool = False
    tls_ca_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    tls_key_password: SecretStr | None = None
    sasl_mechanism: Annotated[Mechanism, BeforeValidator(lambda name: str(name).upper())] | None = None
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None

    http_token: SecretStr | None = None
    tile_url: Annotated[str, AfterValidator(_tile_url)] | None = None
    tile_attribution: str | None = None
    log_format: LogFormat = LogFormat.TEXT
    session_seconds: Annotated[int, Field(ge=3, le=60)] = Connection.session_s
    checkpoint_seconds: Annotated[float, Field(gt=0)] = 30
    http: Annotated[str, AfterValidator(_address)] = "127.0.0.1:8765"
    data: Path = Path("nearcast-data")
    clock: Clock = Policy.clock
    top_n: Annotated[int, Field(ge=1, le=MAX_LISTED_CELLS)] = Policy.top_n
    beat_top_n: Annotated[int, Field(ge=1, le=100)] = Policy.beat_top_n
    settle_hours: Annotated[int, Field(ge=0, le=14 * 24)] = Policy.settle_s // HOUR
    id_horizon_days: Annotated[int, Field(ge=30)] = Policy.id_horizon_s // DAY

    stale_after_hours: Annotated[int, Field(ge=1)] | None = None
    horizons: Annotated[tuple[int, ...], NoDecode, BeforeValidator(_horizons)] = ()

    refit_holdout_days: Annotated[int, Field(ge=1)] = 14
    refit_window_days: Annotated[int, Field(ge=14)] = 730
    refit_tolerance: Annotated[float, Field(ge=0)] = 0.0

    @property
    def connection(self) -> Connection:
        key_password, password = (
            s.get_secret_value() if s else None for s in (self.tls_key_password, self.sasl_password)
        )
        files = self.tls_ca_file, self.tls_cert_file, self.tls_key_file
        login = self.sasl_mechanism, self.sasl_username, password
        if any(login) and not all(login):
            raise NearcastError("SASL needs sasl_mechanism, sasl_username and a password. Set all three, or none.")
        security = Security(self.tls or any(files), *files, key_password, *login)
        sizes = self.partitions, self.replication or -1, self.log_retention_days
        return Connection(self.broker, self.prefix, *sizes, security, self.session_seconds)

    @property
    def policy(self) -> Policy:
        spans = self.settle_hours * HOUR, self.id_horizon_days * DAY
        stale_after_s = self.stale_after_hours and self.stale_after_hours * HOUR
        return Policy(self.clock, self.top_n, *spans, self.horizons, stale_after_s, self.beat_top_n)


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Flags that are None were not given. The file is `config`, `NEARCAST_CONFIG` or ./nearcast.toml."""
    named = config or os.environ.get("NEARCAST_CONFIG")
    path = Path(named or DEFAULT_FILE)
    sources = {
        str(path): _read_toml(path) if named or path.is_file() else {},
        "the environment": EnvSettingsSource(Settings)(),
        "a flag": {name: value for name, value in flags.items() if value is not None},
    }
    for name in SECRETS:
        if name in sources[str(path)]:
            raise NearcastError(f"{path} holds a secret. Set NEARCAST_{name.upper()}, or name a file in {name}_file.")
        in_toml = sources[str(path)].pop(f"{name}_file", None)
        if file := os.environ.get(f"NEARCAST_{name.upper()}_FILE") or in_toml:
            sources["the environment"].setdefault(name, _read_secret(Path(str(file))))
    origin = {name: source for source, values in sources.items() for name in values}
    try:
        return Settings(**{name: sources[source][name] for name, source in origin.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        name, reason = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ")
        if name not in Settings.model_fields:
            known = get_close_matches(name, Settings.model_fields) or list(Settings.model_fields)
            reason = f"there is no such setting; use {', '.join(known)}"
        raise NearcastError(
            f"Bad setting {name} from {origin.get(name, 'the environment')}: {reason.rstrip('.')}."
        ) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise NearcastError(f"Cannot read the settings file {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise NearcastError(f"{path} is not UTF-8 TOML: {error}. Correct the file.") from None


def _read_secret(path: Path) -> str:
    try:
        secret = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, ValueError):
        secret = ""
    if not secret:
        # The path is not quoted, in case the secret itself was put there by mistake.
        raise NearcastError("A secret's file is missing, empty or not UTF-8. Check the settings that end in _file.")
    return secret
