"""The base of every config section, and its one-line errors."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from edge.errors import InputError, suggest


class Settings(BaseModel):
    """A section of the config. A field that is None is chosen from the data."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], section: str = "") -> Self:
        """Validate `values`. Raises InputError, which names the key as `section`.key."""
        prefix = f"{section}." if section else ""
        if not isinstance(values, Mapping):
            raise InputError(f"{section} is a section of settings, not a value. Write {prefix}KEY=VALUE.")
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key in values:
            if key not in fields:
                known = (prefix + name for name in fields)
                raise InputError(f"unknown setting {prefix + key!r}. {suggest(prefix + key, known)}")
            if isinstance(inner := fields[key].default, Settings):
                inner.parse(values[key], prefix + key)
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            first = error.errors()[0]
            if not first["loc"]:
                raise InputError(f"settings of {section or 'the run'}: {first['msg']}.") from error
            raise InputError(f"setting {prefix}{first['loc'][0]} = {first['input']!r}: {first['msg']}.") from error
