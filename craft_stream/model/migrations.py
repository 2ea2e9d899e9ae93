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
_SYMPTOMS = AttributeError, IndexError, KeyError, TypeError, ValueError  # of a malformed tree


def migrate(version: int, engine: Record) -> Record:
    if not 1 <= version <= SNAPSHOT_VERSION:
        raise InputError(
            f"the model snapshot has version {version}; this release reads 1 to {SNAPSHOT_VERSION}"
        )
    try:
        for older in range(version, SNAPSHOT_VERSION):
            _MIGRATIONS[older](engine)
    except InputError:
        raise
    except _SYMPTOMS as error:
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
_WINDOW = {"_buffer": "rows", "_start": None, "_end": None}
_VERSION_1_NAMES: dict[str, tuple[str, dict[str, str | None]]] = {
    "Basis": ("basis", {}),
    "Calibration": ("conformal", {"_breach_gain": None, "log_portfolio": None}),
    "ColumnWindow": ("column_window", _WINDOW),
    "Correspondence": ("correspondence_counts", {}),
    "DriftDetector": ("drift_detector", {}),
    "Estimator": ("estimator", {}),
    "Extremeness": ("extremeness", {}),
    "FactorRegimes": ("factor_regimes", {}),
    "Fit": ("fit", {}),
    "Labelling": ("labelling", {}),
    "Library": ("library", {"common": None, "pulls": None}),
    "OnlineSVD": ("online_svd", {"_bared": "cancelled"}),
    "Origin": ("origin", {"scale": None, "known": None}),
    "Profiles": ("profiles", {}),
    "RefitSchedule": ("refit_schedule", {"_cause": "next_cause"}),
    "RegimeMap": ("regime_map", {}),
    "RowWindow": ("row_window", _WINDOW),
    "Seasons": ("seasonality", {"_timetables": "closures"}),
    "Tape": ("last_prices", {"stretch": None}),
    "Timetable": ("closure_schedule", {}),
    "TrackRecord": (
        "track_record",
        {"_stretches": "gap_ids", "_stretch": "gap_id", "_marks": "counters", "_horizons": None},
    ),
    "Validation": ("validation", {}),
}


def _rename_version_1(engine: Record) -> None:
    """Parts that have no successor keep their tags, and only lose their fields' underscores."""
    for record in _records(engine):
        record.tag, names = _VERSION_1_NAMES.get(record.tag, (record.tag, {}))
        renamed = {names.get(old, old.lstrip("_")): value for old, value in record.fields.items()}
        fields = record.fields = {name: value for name, value in renamed.items() if name}
        if record.tag == "last_prices":
            fields["silent_before"] = np.zeros_like(fields["stale_for"])
        elif record.tag == "refit_schedule":
            fields["reindexings"] = []
        elif record.tag == "track_record":
            fields["equal"] = np.full(fields["trading"].shape, 1 / fields["trading"].shape[1])
        elif record.tag == "seasonality":
            # Factor and evidence were the first axis, and five tables led the symbols' periods.
            fields["panel_cells"] = np.moveaxis(fields.pop("shared"), 0, -1).copy()
            fields["own_cells"] = np.moveaxis(fields.pop("own"), 0, -1).copy()
            periods = fields.pop("visits")
            fields["panel_periods"] = periods[:, :, :5].copy()
            fields["own_periods"] = periods[:, :, 5:].copy()


def _from_version_1(engine: Record) -> None:
    """The paper preset goes on exactly. The adaptive one needs ``model/upgrade.py``."""
    _rename_version_1(engine)
    old = engine.fields
    settings, shaper, n_symbols = old["settings"], old["shaper"], len(old["symbols"])
    model = None
    if shaper and shaper.fields["scaler"]:
        raise InputError("the model snapshot is of an earlier adaptive model, and needs its bars")
    if shaper:
        bars = old["estimator"].fields["bars"]
        preset = {"settings": settings, "profiles": shaper.fields["profiles"], "bars": bars}
        feedback = {"settings": settings, "hedges": None, "conformal": old["calibration"]}
        feedback |= {"record": old["record"], "drift": old["drift"]}
        parts = {"preset": Record("paper_preset", preset), "feedback": Record("feedback", feedback)}
        model = Record("panel_model", parts | {"settings": settings, "estimator": old["estimator"]})
    universe = {
        "is_modelled": np.full(n_symbols, model is not None),
        "n_prices": np.zeros(n_symbols, np.int64),
        "longest_silence": np.zeros(n_symbols, np.int64),
        "waiting": {},
    }
    engine.tag = "engine"
    engine.fields = {
        "settings": settings,
        "seq": old["seq"],
        "last": old["tape"],
        "universe": Record("universe", universe),
        "model": model,
        "split_watch": Record("split_watch", {"suspects": []}),
    }


def carried_from_version_1(engine: Record) -> dict[str, Any]:
    """The parts of an adaptive model that outlive it. There are none if it had not started.

    Its regression had the same regressors but for slightly other half-lives. What it had added to
    its own prior, at the first and the last horizon, is now added to the network.
    """
    try:
        _rename_version_1(engine)
        if not (shaper := engine.fields["shaper"]):
            return {}
        scaler = shaper.fields["scaler"].fields
        regression = scaler["regression"].fields
        learnt = (regression["coefficients"] - regression["prior"])[[0, -1]]
        return {
            "seasonality": scaler["seasons"],
            "regression": (learnt, regression["information"]),
            "record": engine.fields["record"],
            "last": engine.fields["tape"],
        }
    except _SYMPTOMS as error:
        raise damaged_snapshot(repr(error)) from None


_MIGRATIONS: dict[int, Callable[[Record], None]] = {1: _from_version_1}
