"""Turns groups of settings into flags, ``CRAFT_`` variables and TOML keys."""

import functools
import inspect
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic import SecretStr
from pydantic.fields import FieldInfo

from craft_stream.cli.config import read_config
from craft_stream.settings import ConfigOnly, Settings, flag_name, parse_duration

_TYPE_NAMES = {Path: "FILE", SecretStr: "SECRET", int: "N", float: "NUMBER"}
# Where the type alone says too little.
_VALUE_NAMES = {
    "FOLDER": "state_dir archive",
    "URL": "redis url feed_url rest_url scheduler allowed_origins",
    "SYMBOL": "symbols",
    "LEVEL": "quantiles",
    "EXCHANGE": "calendar",
    "ZONE": "timezone",
    "ADDRESS": "host",
}
_WIDEST_CHOICES = 34


class GivenValues(dict[str, Any]):
    """Every setting that the user gave, not yet parsed, for a command that layers more on top."""

    config_saved_at: int | None = None
    """When the config file was last saved, if there is one."""
    config: Path | None = None
    known_keys: frozenset[str] = frozenset()
    overridden: frozenset[str] = frozenset()
    """The keys that a flag or a variable gave."""

    def read_again(self) -> dict[str, Any]:
        """With the config file as it is now."""
        saved = read_config(self.config, set(self.known_keys)) if self.config else {}
        return saved | {key: self[key] for key in self.overridden}


def variable_name(key: str) -> str:
    return f"CRAFT_{key.upper()}"


def _parts(annotation: Any) -> Iterator[Any]:
    """A type and all that it is made of, through unions, tuples and ``Annotated``."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for inner in get_args(annotation):
            yield from _parts(inner)


def choices(field: FieldInfo) -> tuple[str, ...]:
    literals = (part for part in _parts(field.annotation) if get_origin(part) is Literal)
    return get_args(next(literals, None))


def _is_list(field: FieldInfo) -> bool:
    return get_origin(field.annotation) is tuple


def value_name(key: str, field: FieldInfo) -> str:
    """What stands for a flag's value, such as ``N``, ``SYMBOL,...`` or ``open|close``."""
    parts = [*_parts(field.annotation), *field.metadata]
    listed = "|".join(choices(field))
    if listed and len(listed) <= _WIDEST_CHOICES and not _is_list(field):
        return listed
    if any(getattr(part, "func", None) is parse_duration for part in parts):
        return "DURATION"
    by_key = (name for name, keys in _VALUE_NAMES.items() if key in keys.split())
    by_type = (name for kind, name in _TYPE_NAMES.items() if kind in parts)
    return next(by_key, next(by_type, "NAME")) + (",..." if _is_list(field) else "")


def describe(key: str, field: FieldInfo) -> str:
    """The setting's meaning, with its default and any choices that ``value_name`` leaves out."""
    words = [str(field.description)]
    listed = ", ".join(choices(field))
    default = default_text(field)
    if listed and "|" not in value_name(key, field) and listed not in words[0]:
        words.append(f"{'Any' if _is_list(field) else 'One'} of {listed}.")
    if default:
        words.append(f"Default: {'all' if default == listed else default}.")
    return " ".join(words)


def default_text(field: FieldInfo) -> str:
    """Empty when there is no default to show."""
    default = field.default
    if field.is_required() or field.default_factory or default is None or default is False:
        return ""
    if isinstance(default, tuple):
        return ", ".join(map(str, default))
    return "on" if default is True else str(default).removesuffix(".0")


def _parameter(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _flag(key: str, field: FieldInfo) -> inspect.Parameter:
    # Values stay text here, so that pydantic alone validates them, wherever they came from.
    description = describe(key, field)
    name = flag_name(key)
    if field.annotation is bool:
        switch = f"{name}/--no-{name[2:]}" if field.default else name
        return _parameter(key, Annotated[bool | None, typer.Option(switch, help=description)])
    option = typer.Option(name, help=description, metavar=value_name(key, field))
    return _parameter(key, Annotated[str | None, option])


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Fill each parameter annotated with a ``Settings`` class, and add ``--config``.

    A flag wins over a variable, which wins over the TOML file.
    """
    parameters = inspect.signature(command, eval_str=True).parameters.values()
    groups = {
        parameter.name: parameter.annotation
        for parameter in parameters
        if inspect.isclass(parameter.annotation) and issubclass(parameter.annotation, Settings)
    }
    unparsed = [parameter.name for parameter in parameters if parameter.annotation is GivenValues]
    fields = {key: field for group in groups.values() for key, field in group.model_fields.items()}
    flagged = {key: field for key, field in fields.items() if ConfigOnly not in field.metadata}

    @functools.wraps(command)
    def run(config: Path | None, **arguments: Any) -> None:
        values = GivenValues()
        if config:
            values |= read_config(config, set(fields))
            values.config_saved_at = config.stat().st_mtime_ns
            values.config, values.known_keys = config, frozenset(fields)
        places = {key: flag_name(key) for key in flagged} | {k: f"{config}: {k}" for k in values}
        for key in flagged:
            if (given := arguments.pop(key)) is not None:
                values[key] = given
                places[key] = flag_name(key)
            elif given := os.environ.get(variable_name(key)):
                values[key] = given
                places[key] = variable_name(key)
            else:
                continue
            values.overridden |= {key}
        for name, group in groups.items():
            own = {key: value for key, value in values.items() if key in group.model_fields}
            arguments[name] = group.parse(own, places)
        command(**arguments, **dict.fromkeys(unparsed, values))

    tables = " and ".join(key for key in ("panels", "portfolios") if key in fields)
    config = typer.Option(
        "--config",
        envvar="CRAFT_CONFIG",
        show_envvar=False,
        metavar="FILE",
        help="A TOML file of settings" + (f", and of {tables}." if tables else "."),
    )
    expanded = [
        *(p.replace(kind=p.KEYWORD_ONLY) for p in parameters if p.name not in (*groups, *unparsed)),
        _parameter("config", Annotated[Path | None, config]),
        *(_flag(key, field) for key, field in flagged.items()),
    ]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in expanded}
    run.__dict__.update(__signature__=inspect.Signature(expanded), groups=tuple(groups.values()))
    return run
