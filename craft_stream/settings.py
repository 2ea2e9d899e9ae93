"""The base of every group of settings. Kept free of numpy so that `--help` is quick."""

import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from craft_stream.errors import InputError

_UNITS = {
    **dict.fromkeys(("w", "W"), timedelta(weeks=1)),
    **dict.fromkeys(("d", "D"), timedelta(days=1)),
    **dict.fromkeys(("h", "H"), timedelta(hours=1)),
    **dict.fromkeys(("m", "min"), timedelta(minutes=1)),
    **dict.fromkeys(("s", "S", "sec"), timedelta(seconds=1)),
    "ms": timedelta(milliseconds=1),
}
_DURATION = re.compile(r"(\d{1,9}(?:\.\d{1,9})?)\s*([A-Za-z]+)")
_LONGEST_DURATION = timedelta(days=3660)


def parse_duration(text: object) -> int:
    """Nanoseconds in ``500ms``, ``10s``, ``1m``, ``4h``, ``1d`` or ``1w``."""
    if isinstance(text, timedelta):
        return text // timedelta(microseconds=1) * 1000
    if text in ("0", 0):
        return 0
    match = _DURATION.fullmatch(text.strip()) if isinstance(text, str) else None
    if not match or match[2] not in _UNITS:
        raise ValueError(f"{text!r} is not a duration; write it as 500ms, 10s, 1m, 4h or 1d")
    duration = round(float(match[1]) * parse_duration(_UNITS[match[2]]))
    if duration > parse_duration(_LONGEST_DURATION):
        raise ValueError(f"{text!r} is longer than ten years")
    return duration


def _split_commas(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, int | float) else value


CommaSeparated = BeforeValidator(_split_commas)
"""Marks a tuple field that also takes ``a,b,c``."""

Duration = Annotated[int, BeforeValidator(parse_duration)]
"""Written as ``500ms``, ``10s``, ``1m``, ``4h`` or ``1d``; held as nanoseconds."""


class ConfigOnly:
    """Marks a field that only a TOML table can give, so it has no flag or variable."""


def flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def unknown_setting(key: str, known: Iterable[str]) -> str:
    close = get_close_matches(key, list(known), n=1)
    return f"unknown setting {key!r}" + (f"; did you mean {close[0]!r}?" if close else "")


class Settings(BaseModel):
    """A group of settings. Each field is also a flag, a TOML key and a ``CRAFT_`` variable."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True, defer_build=True
    )
    title: ClassVar[str] = "Options"

    @classmethod
    def parse(cls, values: Mapping[str, Any], places: Mapping[str, str] | None = None) -> Self:
        """Validate ``values``; ``places`` says where each came from, for the error message."""
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["msg"].removeprefix("Value error, ")
            if not problem["loc"]:
                raise InputError(cause) from None
            key = str(problem["loc"][0])
            if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
                raise InputError(unknown_setting(key, cls.model_fields)) from None
            place = (places or {}).get(key, key)
            inside = "".join(f".{part}" for part in problem["loc"][1:] if isinstance(part, str))
            # The value is left out, since it may be a token or a URL with a password.
            raise InputError(f"{place}{inside}: {cause[0].lower()}{cause[1:]}") from None
