"""Everything that flags or a config file can say. A field's name is its key, and with dashes its flag."""

import dataclasses
import math
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from beatgraph.device.errors import UserError

if TYPE_CHECKING:
    from beatgraph.stream.episodes import Thresholds


@dataclass(frozen=True)
class Settings:
    source: str = ""
    to: list[str] = field(default_factory=list)
    graph: str = "default"
    max_delay: float = 0.25
    species: str = "human"
    waves: bool = False
    labels: bool = False
    episodes: bool = False
    threshold: list[str] = field(default_factory=list)
    summary: float | None = None
    home_assistant: bool = False
    record: str | None = None
    history: Path | None = None
    history_size: float | None = None  # as the history has it stored
    person: list[str] = field(default_factory=list)
    person_key_file: Path | None = None
    # What the input does not say for itself
    fs: float | None = None
    channel: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    blank_rows: str | None = None
    intervals: bool = False
    beats: Path | None = None
    dtype: str | None = None
    leads: int | None = None
    field: list[str] = field(default_factory=list)
    baud: int = 115_200
    # Reaching a broker
    client_id: str | None = None
    username: str | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    # Staying up
    name: str | None = None
    spool: Path | None = None
    spool_events: int = 1_000_000
    max_streams: int = 5_000
    idle_seconds: float = 300.0
    web: str | None = None
    web_token_file: Path | None = None
    cluster: str | None = None
    share: list[str] = dataclasses.field(default_factory=list)

    @property
    def extras(self) -> list[str]:
        """The types of event that have been asked for, beyond the usual."""
        wanted = {"label": self.labels, "episode": self.episodes, "summary": self.summary}
        return [kind for kind in wanted if wanted[kind]]

    @property
    def destinations(self) -> list[str]:
        """Where a gateway stores or forwards anything, which standard output and the terminal are not."""
        targets = [*self.to, *filter(None, [self.record])]
        return sorted({each for each in targets if each != "terminal" and each.rpartition(":")[2] not in ("-", "")})

    @property
    def thresholds(self) -> "Thresholds":
        from beatgraph.stream.episodes import Thresholds  # not before it is needed, so that `--help` is instant

        try:
            given = {name: float(value) for name, _, value in (each.partition("=") for each in self.threshold)}
        except ValueError:
            raise UserError("--threshold takes NAME=NUMBER, as in pause=2.5") from None
        try:
            return Thresholds.of(given, self.species)
        except ValueError as problem:
            raise UserError(str(problem)) from None


#: Between summaries, for a display that needs them when none were asked for.
USUAL_SUMMARY_S = 10.0
_LONGEST_NAME = 100
SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


Channel: TypeAlias = str | int | Sequence[str | int] | None
CHOICES = {"time_unit": tuple(SECONDS_PER), "decimal": (".", ","), "blank_rows": ("missing", "skip")}


def settings_of(options: dict[str, Any], allowed: Collection[str], **given: Any) -> Settings:
    """From a library call's arguments."""
    if unknown := sorted(set(options) - set(allowed)):
        raise TypeError(f"unexpected argument {unknown[0]!r}; the options are {', '.join(allowed)}")
    values = {key: value for key, value in (options | given).items() if value is not None}
    for key, value in values.items():
        if key in ("channel", "time_column") and not isinstance(value, str):
            values[key] = ",".join(map(str, value)) if hasattr(value, "__len__") else str(value)
        elif key.endswith("_file"):
            values[key] = Path(value)
        elif key in ("field", "person") and isinstance(value, str):
            values[key] = [value]
        elif key == "threshold":
            values[key] = [f"{name}={number}" for name, number in dict(value).items()]
        elif key == "summary" and not (hasattr(value, "__float__") and 1 <= value < math.inf):
            raise ValueError(f"summary must be seconds, one or more, not {value!r}")
        elif key == "fs" and not (hasattr(value, "__float__") and 0 < value < math.inf):
            raise ValueError(f"fs must be a sampling rate in Hz, above zero, not {value!r}")
        elif key in CHOICES and value not in CHOICES[key]:
            raise ValueError(f"{key} must be one of {' '.join(CHOICES[key])}, not {value!r}")
    return Settings(**values)


def secret(file: Path | None, variable: str) -> str | None:
    if file is None:
        return os.environ.get(variable) or None
    try:
        return file.read_text(encoding="utf-8-sig").strip("\r\n")
    except (OSError, UnicodeDecodeError) as problem:
        raise UserError(f"cannot read {file}: {getattr(problem, 'strerror', 'it is not UTF-8 text')}") from None


def checked_person(text: str) -> str:
    """Give a person's name without the spaces round it."""
    name = text.strip()
    if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
        raise UserError(f"--person takes a name of 1 to {_LONGEST_NAME} printable characters, not {text[:40]!r}")
    return name
