"""Turns groups of settings into flags, ``CRAFT_`` variables and TOML keys."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from craft_stream.cli.config import read_config
from craft_stream.settings import ConfigOnly, Settings, flag_name


class GivenValues(dict[str, Any]):
    """Every setting that the user gave, not yet parsed, for a command that layers more on top."""

    config_saved_at: int | None = None
    """When the config file was last saved, if there is one."""


def variable_name(key: str) -> str:
    return f"CRAFT_{key.upper()}"


def choices(field: FieldInfo) -> tuple[str, ...]:
    return get_args(field.annotation) if get_origin(field.annotation) is Literal else ()


def default_text(field: FieldInfo) -> str:
    """The default as a user would type it; empty when there is none to show."""
    default = field.default
    if field.is_required() or field.default_factory or default is None or default is False:
        return ""
    return ",".join(map(str, default)) if isinstance(default, tuple) else str(default)


def _parameter(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _flag(key: str, field: FieldInfo) -> inspect.Parameter:
    # Values stay text here, so that pydantic alone validates them, wherever they came from.
    default = default_text(field)
    description = f"{field.description} [default: {default}]" if default else field.description
    name = flag_name(key)
    if field.annotation is bool:
        switch = f"{name}/--no-{name[2:]}" if field.default else name
        return _parameter(key, Annotated[bool | None, typer.Option(switch, help=description)])
    option = typer.Option(name, help=description, metavar="|".join(choices(field)) or "VALUE")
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
        places = {key: flag_name(key) for key in flagged} | {k: f"{config}: {k}" for k in values}
        for key in flagged:
            if (given := arguments.pop(key)) is not None:
                values[key] = given
                places[key] = flag_name(key)
            elif given := os.environ.get(variable_name(key)):
                values[key] = given
                places[key] = variable_name(key)
        for name, group in groups.items():
            own = {key: value for key, value in values.items() if key in group.model_fields}
            arguments[name] = group.parse(own, places)
        command(**arguments, **dict.fromkeys(unparsed, values))

    config = typer.Option("--config", envvar="CRAFT_CONFIG", help="A TOML file of settings.")
    expanded = [
        *(p.replace(kind=p.KEYWORD_ONLY) for p in parameters if p.name not in (*groups, *unparsed)),
        _parameter("config", Annotated[Path | None, config]),
        *(_flag(key, field) for key, field in flagged.items()),
    ]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in expanded}
    run.__dict__.update(__signature__=inspect.Signature(expanded), groups=tuple(groups.values()))
    return run
