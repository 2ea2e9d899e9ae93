"""Reading a TOML settings file."""

import codecs
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any

from craft_stream.cli.main import COMMANDS
from craft_stream.errors import InputError
from craft_stream.settings import Settings, unknown_setting

MAX_CONFIG_BYTES = 16 * 2**20


def all_groups() -> list[type[Settings]]:
    """Every group of settings that some command takes."""
    commands = (getattr(import_module(f"craft_stream.cli.{name}"), name) for name in COMMANDS)
    return list(dict.fromkeys(group for command in commands for group in command.groups))


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
        if len(raw) > MAX_CONFIG_BYTES:
            raise InputError(f"{path}: such a file may hold at most 16 MiB")
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None


def read_config(path: Path, own_keys: set[str]) -> dict[str, Any]:
    """The file's values for ``own_keys``. One file serves every command, so others' keys pass."""
    table = read_toml(path)
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError(f"{path}: a setting is given twice, with '-' and with '_'")
    if others := values.keys() - own_keys:
        known = {key for group in all_groups() for key in group.model_fields}
        if unknown := sorted(others - known):
            raise InputError(f"{path}: {unknown_setting(unknown[0], known)}")
    return {key: value for key, value in values.items() if key in own_keys}
