"""The settings that settle what a file leaves open, as a config section and as flags."""

import codecs
from argparse import ArgumentParser, Namespace
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from host.settings import Settings


class ReadOptions(Settings):
    """The [data] section of the config. Whatever is None is found from the file."""

    label: str | None = None
    normal: str | None = None
    ignore: tuple[str, ...] = ()
    time: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    period: float | None = Field(None, ge=1e-6, le=1e8)
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @field_validator("ignore", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    @field_validator("normal", "sheet", mode="before")
    @classmethod
    def _number_is_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, int) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(codecs.lookup(name or "utf-8").name)
        except LookupError as error:
            raise ValueError("no such encoding. Try cp1250, cp1251, gbk or shift_jis") from error
        return name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                ZoneInfo(name)
        except (LookupError, ValueError, OSError) as error:
            raise ValueError("no such time zone. Write it like Europe/Berlin or America/Chicago") from error
        return name


def add_reading_flags(parser: ArgumentParser) -> None:
    """Give a command the flags that settle how a file is read."""
    add = parser.add_argument_group("reading", "rarely needed: an error names the one that settles it").add_argument
    add("--label", metavar="COLUMN", help="the column that marks faults")
    add("--normal", metavar="VALUE", help="the label of a normal row; any other marks a fault")
    add("--ignore", metavar="COLUMN", nargs="+", action="extend", help="columns that are no tags")
    add("--time", metavar="COLUMN", help="the column of times")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    add("--timezone", metavar="ZONE", help="the zone of times that give none, such as Europe/Berlin")
    add("--period", metavar="SECONDS", type=float, help="the time between samples: to resample, or if there is no time")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of a file that is not Unicode, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def reading_flags(args: Namespace) -> dict[str, Any]:
    """The fields of ReadOptions that were given as flags."""
    return {key: getattr(args, key) for key in ReadOptions.model_fields if getattr(args, key, None) is not None}
