"""Brings the snapshot of an earlier release up to today's stored form, a version at a time.

To change the stored form, raise ``SNAPSHOT_VERSION`` and add a function to ``_MIGRATIONS``. It
works on records, never on the classes, so it stays true however they change afterwards.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from craft_stream.errors import InputError
from craft_stream.model.snapshot import Record, damaged_snapshot

SNAPSHOT_VERSION = 2


def migrate(version: int, engine: Record) -> Record:
    if not 1 <= version <= SNAPSHOT_VERSION:
        raise InputError(
            f"the model snapshot has version {version}; this release reads 1 to {SNAPSHOT_VERSION}"
        )
    try:
        for older in range(version, SNAPSHOT_VERSION):
            _MIGRATIONS[older](engine)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise damaged_snapshot(repr(error)) from None
    return engine


def _records(value: Any) -> Iterator[Record]:
    """Every record in a tree, each after those inside it."""
    if isinstance(value, Record):
        yield from _records(list(value.fields.values()))
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _records(item)


# Version 1 stored Python's own names. By class: the tag, and the fields renamed or dropped.
_VERSION_1_NAMES: dict[str, tuple[str, dict[str, str | None]]] = {
    "Basis": ("basis", {}),
    "Calibration": ("conformal", {}),
    "ColumnWindow": ("column_window", {"_buffer": "rows", "_start": None, "_end": None}),
    "Comovement": ("comovement", {}),
    "Correspondence": ("correspondence_counts", {}),
    "DriftDetector": ("drift_detector", {}),
    "Engine": (
        "engine",
        {"_tape": "last", "_shaper": "standardiser", "_calibration": "conformal"}
        | dict.fromkeys(("_levels", "_published", "_tracked", "_horizons", "_steps")),
    ),
    "Estimator": ("estimator", {}),
    "Extremeness": ("extremeness", {}),
    "FactorRegimes": ("factor_regimes", {}),
    "Features": ("features", {}),
    "Fit": ("fit", {}),
    "Labelling": ("labelling", {}),
    "LevelRegression": ("level_regression", {"_prior": None}),
    "Library": ("library", {}),
    "OnlineSVD": ("online_svd", {"_bared": "cancelled"}),
    "Origin": ("origin", {}),
    "Profiles": ("profiles", {}),
    "RefitSchedule": ("refit_schedule", {"_cause": "next_cause"}),
    "RegimeMap": ("regime_map", {}),
    "RowWindow": ("row_window", {"_buffer": "rows", "_start": None, "_end": None}),
    "Scaler": ("volatility", {"_seasons": "seasonality"}),
    "Seasons": ("seasonality", {"_timetables": "closures"}),
    "Shaper": ("standardiser", {"scaler": "model", "scale": "volatility"}),
    "Tape": ("last_prices", {"stretch": "root_bars"}),
    "Timetable": ("closure_schedule", {}),
    "TrackRecord": (
        "track_record",
        {"_stretches": "gap_ids", "_stretch": "gap_id", "_marks": "counters", "_horizons": None},
    ),
    "Validation": ("validation", {}),
}


def _from_version_1(engine: Record) -> None:
    for record in _records(engine):
        record.tag, names = _VERSION_1_NAMES[record.tag]
        renamed = {names.get(old, old.lstrip("_")): value for old, value in record.fields.items()}
        record.fields = {name: value for name, value in renamed.items() if name}
        if record.tag == "seasonality":
            _unpack_seasonality(record.fields)
        elif record.tag == "level_regression":
            _unpack_regression(record.fields)


def _unpack_seasonality(fields: dict[str, Any]) -> None:
    """Factor and evidence were the first axis, and five panel tables led the symbols' periods."""
    fields["panel_cells"] = np.moveaxis(fields.pop("shared"), 0, -1).copy()
    fields["own_cells"] = np.moveaxis(fields.pop("own"), 0, -1).copy()
    periods = fields.pop("visits")
    fields["panel_periods"] = periods[:, :, :5].copy()
    fields["own_periods"] = periods[:, :, 5:].copy()


def _unpack_regression(fields: dict[str, Any]) -> None:
    """The moves and the long-run sizes were the last two rows of the features."""
    recent = fields.pop("recent").fields
    for name, part in (("features", slice(-2)), ("moves", -2), ("long_runs", -1)):
        fields[name] = Record("row_window", recent | {"rows": recent["rows"][:, part]})


_MIGRATIONS: dict[int, Callable[[Record], None]] = {1: _from_version_1}
