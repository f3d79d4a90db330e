"""Reading the configuration file."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

from packwatch.config.model import Config
from packwatch.errors import ConfigError, did_you_mean
from packwatch.models import ValidationError
from packwatch.text import decode_text, utf8_chunks

LARGEST_BYTES = 4 << 20
# What Windows-1252 makes of another script, outside a comment.
_GARBLED_VALUE = re.compile(r"^[^#\n]*[^\x00-\x7f]{3}", re.MULTILINE)


def load_config(path: str | PathLike[str]) -> Config:
    """Read a configuration file. Raises ConfigError with the cause and the cure."""
    path = Path(path)
    try:
        settings = _settings(_read(path))
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None
    try:
        return Config.model_validate(settings, context={"folder": path.parent})
    except ValidationError as error:
        from packwatch.config.explain import explain  # the live agent is spared pydantic

        raise ConfigError(f"{path}: {explain(error, settings)}") from None


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_BYTES + 1)
    except FileNotFoundError:
        others = [str(other) for other in path.parent.glob("*.toml") if other != path]
        cure = did_you_mean(str(path), others) if others else "; `packwatch init` drafts one."
        raise ValueError(f"there is no such file{cure}") from None
    except IsADirectoryError:
        raise ValueError("this is a folder; name the configuration file in it.") from None
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise ValueError(f"the file cannot be read ({cause}); check its path and rights.") from None
    if len(data) > LARGEST_BYTES:
        raise ValueError(f"the file is over {LARGEST_BYTES >> 20} MB; name a TOML configuration.")
    return data


def _settings(data: bytes) -> dict[str, Any]:
    from packwatch.config.syntax import parse_toml  # and the TOML parser

    text = decode_text(data)
    is_unicode = b"".join(utf8_chunks([data])) == text.encode()
    if not is_unicode and _GARBLED_VALUE.search(text):
        raise ValueError("a value is neither Unicode nor Windows-1252; save the file as UTF-8.")
    try:
        settings = parse_toml(text)
    except RecursionError:
        raise ValueError("brackets are nested too deeply; name a TOML configuration.") from None
    if not settings:
        raise ValueError("the file has no settings; `packwatch init` drafts them.")
    return settings
