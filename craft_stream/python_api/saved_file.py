"""The file of a saved ``Forecaster``: a zip of the engine's snapshot and JSON for the rest."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

from craft_stream.errors import InputError
from craft_stream.model.engine import MODEL_VERSION, Engine
from craft_stream.model.settings import ModelSettings
from craft_stream.python_api.pending_inputs import PendingInputs

_FORMAT = 1
_DESCRIPTION = "forecaster.json"
_SNAPSHOT = "engine.bin"
_INPUTS = "inputs.json"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError


class SavedModel(NamedTuple):
    engine: Engine
    timed: bool | None
    """None before the first bar."""
    inputs: PendingInputs


def write_model(path: Path, model: SavedModel) -> None:
    """An earlier file is replaced only by a whole one."""
    engine, timed, inputs = model
    description = {
        "format": _FORMAT,
        "model_version": MODEL_VERSION,
        "symbols": engine.symbols,
        "timed": timed,
        "settings": engine.settings.model_dump(mode="json"),
    }
    unfinished = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        with unfinished.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DESCRIPTION, json.dumps(description, indent=1))
                archive.writestr(_SNAPSHOT, engine.snapshot())
                archive.writestr(_INPUTS, json.dumps(inputs.stored()), zipfile.ZIP_DEFLATED)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        unfinished.unlink(missing_ok=True)


def read_model(path: Path) -> SavedModel:
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read(_DESCRIPTION))
            _check_versions(description["format"], description["model_version"])
            snapshot = archive.read(_SNAPSHOT)
            stored_inputs = json.loads(archive.read(_INPUTS))
        settings, timed = ModelSettings.parse(description["settings"]), description["timed"]
        engine = Engine.restore(
            snapshot, description["symbols"], settings, timed=timed is not False
        )
        inputs = PendingInputs.restore(stored_inputs)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE:
        raise InputError(f"{path} is not a saved Forecaster, or it is damaged") from None
    return SavedModel(engine, timed, inputs)


def _check_versions(file_format: int, model_version: int) -> None:
    if file_format > _FORMAT or model_version > MODEL_VERSION:
        raise InputError("it was saved by a newer release of craft-stream; upgrade")
    if model_version < MODEL_VERSION:
        raise InputError("it was saved by an earlier version of the model; learn the bars again")
