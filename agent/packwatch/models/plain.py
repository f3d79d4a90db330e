"""The part of pydantic's interface that the live agent uses, on plain Python objects.

Only `models.prefer_plain` imports this. A message is checked and converted by its annotations, as
pydantic would. A model with validators of its own, as each section of the configuration is, cannot
be made here: it comes as a pickle from a process that has pydantic. tests/models compares the two.
"""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from copy import copy
from inspect import get_annotations
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, NamedTuple, Self, Union, get_args, get_origin

_REQUIRED, _VALIDATOR = object(), object()

ConfigDict = dict  # all our models are frozen, refuse NaN and go by their fields' aliases
ValidationInfo = object


class ValidationError(ValueError):
    """A value does not fit its field."""


class PlainField(NamedTuple):
    default: Any = _REQUIRED
    alias: str | None = None
    annotation: Any = None


def Field(default: Any = _REQUIRED, *, alias: str | None = None, **_: object) -> PlainField:  # noqa: N802
    return PlainField(default, alias)


def PrivateAttr(default: Any) -> Any:  # noqa: N802
    return default


def field_validator(*_: object, **__: object) -> Callable[[object], object]:
    return lambda _: _VALIDATOR


model_validator = AfterValidator = BeforeValidator = field_validator


class BaseModel:
    model_fields: ClassVar[dict[str, PlainField]] = {}
    _has_validators: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.model_fields = dict(cls.model_fields)
        cls._has_validators |= any(one is _VALIDATOR for one in vars(cls).values())
        for name, annotation in get_annotations(cls).items():
            if not name.startswith("_"):
                given = vars(cls).get(name, _REQUIRED)
                field = given if isinstance(given, PlainField) else PlainField(given)
                cls.model_fields[name] = field._replace(annotation=annotation)

    def __init__(self, /, **values: Any) -> None:
        if values and self._has_validators:
            raise TypeError(f"it takes pydantic to check a {type(self).__name__}")
        for name, field in self.model_fields.items():
            given = values.get(field.alias or name, values.get(name, _REQUIRED))
            try:
                if given is _REQUIRED and field.default is _REQUIRED:
                    raise ValueError("it is missing")
                value = copy(field.default) if given is _REQUIRED else _as(field.annotation, given)
            except (TypeError, ValueError, OverflowError) as error:
                raise ValidationError(f"{type(self).__name__}.{name}: {error}") from None
            object.__setattr__(self, name, value)

    @classmethod
    def model_validate(cls, values: Any) -> Self:
        if not isinstance(values, cls | Mapping):
            raise ValidationError(f"{values!r} is no {cls.__name__}")
        return cls(**values) if isinstance(values, Mapping) else values

    def model_copy(self, *, update: Mapping[str, Any] | None = None) -> Self:
        twin = object.__new__(type(self))
        twin._fill({**vars(self), **(update or {})})
        return twin

    def model_dump(
        self,
        *,
        mode: Literal["python", "json"] = "python",
        include: Collection[str] | None = None,
        exclude: Collection[str] = (),
        exclude_defaults: bool = False,
    ) -> dict[str, Any]:
        return {
            field.alias or name: _dumped(getattr(self, name), mode, field.annotation)
            for name, field in self.model_fields.items()
            if (include is None or name in include) and name not in exclude
            if not (exclude_defaults and getattr(self, name) == field.default)
        }

    def model_dump_json(self) -> str:
        return json.dumps(self.model_dump(mode="json"), ensure_ascii=False, separators=(",", ":"))

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        return ((name, getattr(self, name)) for name in self.model_fields)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise ValidationError(f"{type(self).__name__}.{name}: it is frozen")
        object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From pydantic's pickle, or from our own."""
        self._fill(state.get("__dict__", state) | (state.get("__pydantic_private__") or {}))

    def _fill(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():  # one by one, so that instances share their keys
            object.__setattr__(self, name, value)


def _as(annotation: Any, value: Any) -> Any:
    """The value as the annotation's type. Raises TypeError or ValueError."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        (other,) = set(parts) - {NoneType}
        return None if value is None and NoneType in parts else _as(other, value)
    if origin is dict and isinstance(value, Mapping):
        return {_as(parts[0], key): _as(parts[1], one) for key, one in value.items()}
    if origin in (list, tuple) and not isinstance(value, str | bytes | Mapping):
        items = list(value)
        types = parts * len(items) if origin is list else parts
        return origin(_as(*pair) for pair in zip(types, items, strict=True))
    if origin is None and issubclass(annotation, BaseModel):
        return annotation.model_validate(value)
    if (origin is Literal and value in parts) or (annotation is str and isinstance(value, str)):
        return str(value)
    if annotation in (float, int, bool) and math.isfinite(value) and annotation(value) == value:
        return annotation(value)
    raise ValueError(f"{value!r} is no {getattr(annotation, '__name__', annotation)}")


def _dumped(value: Any, mode: Literal["python", "json"], annotation: Any = None) -> Any:
    if mode == "json" and type(value) is int and annotation in (float, float | None):
        return float(value)  # a default or an update, which is not converted
    if isinstance(value, BaseModel):
        return value.model_dump(mode=mode)
    if isinstance(value, dict):
        return {key: _dumped(one, mode) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return (list if mode == "json" else type(value))(_dumped(one, mode) for one in value)
    return value
