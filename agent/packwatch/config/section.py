"""What all sections of the configuration share."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from packwatch.errors import did_you_mean
from packwatch.models import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    field_validator,
    model_validator,
)
from packwatch.text import plain


class UnknownKeyError(ValueError):
    def __init__(self, key: str, section: type["Section"]) -> None:
        super().__init__(f"unknown key {key!r}{did_you_mean(key, section.model_fields)}")
        self.key = key
        self.section = section


class Section(BaseModel):
    """A TOML table. Unknown keys are errors, for a typo must not pass as a default."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise UnknownKeyError(key, cls)
        return table

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        """Take a keyword in any letter case. Refuse `true` for a number, lest it pass as 1."""
        annotation = cls.model_fields[info.field_name or ""].annotation
        types = set(types_in(annotation))
        if isinstance(value, str) and types <= {str, NoneType}:
            # Names that look the same must give the same topics, whichever editor saved them.
            return unicodedata.normalize("NFC", value).replace("\u00a0", " ")
        if isinstance(value, str):
            return {plain(word): word for word in keywords(annotation)}.get(plain(value), value)
        if isinstance(value, bool) and types <= {int, float, NoneType}:
            raise ValueError(f"{str(value).lower()} is no number; write one.")
        return value


def types_in(annotation: Any) -> Iterator[Any]:
    """The plain types, literals and sections that an annotation is made of."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is None or origin is Literal:
        yield annotation
        return
    for part in parts[:1] if origin is Annotated else parts:
        yield from types_in(part)


def keywords(annotation: Any) -> list[str]:
    """The words that a key allows, if it allows only some."""
    words = (word for part in types_in(annotation) for word in get_args(part))
    return [word for word in words if isinstance(word, str)]


def _refuse_escapes(path: Any) -> Any:
    if isinstance(path, str) and not path.strip():
        raise ValueError("the path is empty; name a file or leave the key out.")
    if isinstance(path, str) and any(character < " " for character in path):
        raise ValueError(
            f"in double quotes a backslash starts an escape, which made the path {path!r}; "
            "write it with forward slashes."
        )
    return path


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    # A file written on Windows must work on the gateway too.
    return folder / os.path.expanduser(str(path).replace("\\", "/"))  # noqa: PTH111 (never raises)


RelativePath = Annotated[Path, BeforeValidator(_refuse_escapes), AfterValidator(_beside_the_file)]
