"""The training config: defaults, then a TOML file, then flags."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field, TypeAdapter, ValidationError

import configs
from edge.errors import InputError, suggest
from edge.pack.budget import DEFAULT_TARGET
from edge.tomlfile import read_toml
from host.data.ranges import HistoryRanges
from host.detectors import DEFAULT, NAMES, detector_class
from host.reading import ReadOptions
from host.settings import Settings
from host.threshold.options import AlarmOptions

DEFAULT_RUN = "runs/latest"
_SHIPPED = Path(configs.__file__).parent


class RunSettings(Settings):
    """The keys outside any section."""

    files: tuple[str, ...] = ()
    detector: tuple[str, ...] = Field(("all",), min_length=1)
    seed: int = Field(0, ge=0, lt=2**31)
    target: str = DEFAULT_TARGET
    scheduler: str | None = None
    workers: int | None = Field(None, ge=1)
    out: str = DEFAULT_RUN


@dataclass(frozen=True)
class Config:
    """Validated settings. `detectors` holds the sections that were given, by detector name."""

    run: RunSettings = field(default_factory=RunSettings)
    data: ReadOptions = field(default_factory=ReadOptions)
    alarm: AlarmOptions = field(default_factory=AlarmOptions)
    detectors: Mapping[str, Settings] = field(default_factory=dict)
    stages: Mapping[str, Sequence[str]] = field(default_factory=dict)  # tags or patterns, by stage group
    history: HistoryRanges = field(default_factory=HistoryRanges)

    @property
    def detector_names(self) -> list[str]:
        """The detectors asked for, with `all` and `edge` spelled out."""
        groups = {"all": NAMES, "edge": (DEFAULT,)}
        return list(dict.fromkeys(name for asked in self.run.detector for name in groups.get(asked, (asked,))))

    def as_dict(self) -> dict[str, Any]:
        """JSON in the layout of the config file."""
        sections = {"data": self.data, "alarm": self.alarm, "history": self.history, **self.detectors}
        dumped = {name: section.model_dump(mode="json", by_alias=True) for name, section in sections.items()}
        return self.run.model_dump(mode="json") | dumped | {"stages": dict(self.stages)}


def make_config(values: Mapping[str, Any] | None = None) -> Config:
    """Validate settings laid out as in the config file."""
    values = dict(values or {})
    known = (*RunSettings.model_fields, "data", "alarm", "history", "stages", *NAMES)
    for key in values:
        if key not in known:
            nested = [f"{s}.{k}" for s, t in (("data", ReadOptions), ("alarm", AlarmOptions)) for k in t.model_fields]
            raise InputError(f"unknown setting {key!r}. {suggest(key, [*known, *nested])}")
    for key in ("files", "detector"):
        if isinstance(values.get(key), str):
            values[key] = [values[key]]
    config = Config(
        RunSettings.parse({key: value for key, value in values.items() if key in RunSettings.model_fields}),
        ReadOptions.parse(values.get("data", {}), "data"),
        AlarmOptions.parse(values.get("alarm", {}), "alarm"),
        {name: detector_class(name).settings_type.parse(values[name], name) for name in NAMES if name in values},
        _parse_stages(values.get("stages", {})),
        HistoryRanges.parse(values.get("history", {}), "history"),
    )
    for name in config.detector_names:
        if name not in NAMES:
            raise InputError(f"there is no detector {name!r}. {suggest(name, ('all', 'edge', *NAMES))}")
    return config


def _parse_stages(section: Any) -> dict[str, list[str]]:
    try:
        return TypeAdapter(dict[str, list[str]]).validate_python(section)
    except ValidationError as error:
        raise InputError('each key of [stages] lists tags or patterns, such as intake = ["*1??", "FIT201"].') from error


def load_config(
    path: str | Path | None = None, assignments: Sequence[str] = (), flags: Mapping[str, Any] | None = None
) -> Config:
    """The file at `path` (or the shipped one of that name), overridden by KEY=VALUE `assignments`, then by `flags`."""
    values: dict[str, Any] = {}
    if path is not None:
        shipped = _SHIPPED / f"{str(path).removeprefix('configs/').removesuffix('.toml')}.toml"
        values = read_toml(shipped if shipped.is_file() and not Path(path).is_file() else Path(path))
    for key, value in (*map(_parse_assignment, assignments), *(flags or {}).items()):
        *sections, name = key.split(".")
        place = values
        for section in sections:
            if not isinstance(place := place.setdefault(section, {}), dict):
                raise InputError(f"{section} is not a section, so {key} cannot be set.")
        place[name] = value
    return make_config(values)


def _parse_assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as alarm.false_alarms_per_day=0.5, not {text!r}.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value  # a bare word
