"""Making a panel's engine again from what Redis holds."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.times import format_duration
from craft_stream.model.engine import MODEL_VERSION, Engine
from craft_stream.model.settings import OUTPUT_SETTINGS, ModelSettings
from craft_stream.model.upgrade import upgrade
from craft_stream.settings import flag_name
from craft_stream.store.journal import SnapshotId, decode_bar
from craft_stream.store.keys import panel_keys
from craft_stream.store.meta import Definition, Meta, Position, damaged, fingerprint, newer
from craft_stream.store.reader import Reader


def define(
    symbols: Sequence[str], bar_size: int | None, timed: bool, source: str, settings: ModelSettings
) -> Definition:
    """The definition of a panel that starts now."""
    values = settings.model_dump(mode="json")
    epoch = uuid.uuid4().hex[:12]
    return Definition(
        tuple(symbols), bar_size, timed, source, values, fingerprint(settings), MODEL_VERSION, epoch
    )


def _describe(definition: Definition) -> dict[str, str]:
    shown = ", ".join(definition.symbols[:12]) + (", ..." if len(definition.symbols) > 12 else "")
    size = f"{format_duration(definition.bar_size)} bars" if definition.bar_size else "uneven bars"
    return {
        "source": f"the source {definition.source}",
        "symbols": f"the symbols {shown}",
        "timed": "bars with times" if definition.timed else "bars without times",
        "bar_size": size,
    }


def check_same_panel(panel: str, stored: Definition, wanted: Definition) -> None:
    """Refuse to continue a stored panel with something that is not its continuation."""
    if stored.model_version > MODEL_VERSION:
        raise newer(panel)
    overlaps = not set(stored.symbols).isdisjoint(wanted.symbols)
    for name, was in _describe(stored).items():
        may_change = name == "symbols" and overlaps
        if getattr(stored, name) != getattr(wanted, name) and not (may_change and wanted.is_open):
            other_way = ", or change its symbols with --universe open" if may_change else ""
            raise InputError(
                f"panel {panel!r} is stored with {was}, but this run has "
                f"{_describe(wanted)[name]}; give this run its own name with --panel{other_way}"
            )


@dataclass(frozen=True)
class StoredPanel:
    """All of a panel that a recovery needs. A new panel has no ``meta``."""

    meta: Meta | None
    journal: list[bytes]
    """The newest bars, ending at the panel's position."""
    snapshots: list[SnapshotId]
    snapshot: bytes | None
    """The last of ``snapshots``."""


async def load(reader: Reader, panel: str) -> StoredPanel:
    """Read a panel that nobody is writing, and check that its keys agree with each other."""
    meta = await reader.meta(panel)
    journal = await reader.journal(panel)
    snapshots = await reader.snapshots(panel)
    newest = await reader.newest(panel)
    if meta is None and (journal or snapshots or newest):
        raise damaged(panel, "its meta hash is missing")
    position = meta.position if meta else Position()
    expected = range(position.bars - len(journal) + 1, position.bars + 1)
    if [number for number, _ in journal] != list(expected) or (position.bars and not journal):
        raise damaged(panel, "bars are missing from its journal")
    if newest and newest[0][0] > position.seq:
        raise damaged(panel, "its forecasts run past its meta hash")
    if snapshots and snapshots[-1].bars > position.bars:
        raise damaged(panel, "its snapshot runs past its journal")
    snapshot = await reader.snapshot(panel, snapshots[-1]) if snapshots else None
    return StoredPanel(meta, [data for _, data in journal], snapshots, snapshot)


def start_engine(
    panel: str, definition: Definition, snapshot: bytes | None, executor: Executor | None = None
) -> Engine:
    symbols, settings, timed = definition.symbols, definition.model_settings(), definition.timed
    if snapshot is None:
        return Engine(symbols, settings, timed=timed, executor=executor)
    # An open panel's symbols may have changed since the snapshot.
    expected = None if settings.universe == "open" else symbols
    with _reading_snapshot(panel):
        return Engine.restore(snapshot, expected, settings, timed=timed, executor=executor)


@contextmanager
def _reading_snapshot(panel: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"panel {panel!r}: {error}. Its state was left untouched; delete the Redis key "
            f"{panel_keys(panel).snapshots} to rebuild the model from the stored bars"
        ) from None


def _decoded(panel: str, journal: Iterable[bytes]) -> Iterator[Bar]:
    for data in journal:
        try:
            yield decode_bar(data)
        except ValueError as error:
            raise damaged(panel, error) from None


def as_at_the_start(panel: str, definition: Definition, journal: Iterable[bytes]) -> Definition:
    """With the symbols that the first of these bars is for."""
    if definition.is_open:
        for bar in _decoded(panel, journal):
            if bar.inputs.change:
                return replace(definition, symbols=bar.inputs.change.before)
    return definition


def roll_forward(panel: str, engine: Engine, journal: Iterable[bytes]) -> None:
    for bar in _decoded(panel, journal):
        try:
            engine.update(bar)
        except InputError as error:
            raise InputError(
                f"panel {panel!r}: its stored bars do not suit these settings: {error}"
            ) from None


@dataclass(frozen=True)
class Recovered:
    engine: Engine
    meta: Meta
    news: str = ""
    """What was done if the model is not the stored one, whose snapshots it must then replace."""


def _reason_to_rebuild(stored: StoredPanel, meta: Meta, wanted: Definition) -> str:
    definition, position = meta.definition, meta.position
    settings = wanted.model_settings()
    harmless = OUTPUT_SETTINGS | ({"universe"} if settings.universe == "open" else set())
    if learnt := [name for name in definition.changed_settings(settings) if name not in harmless]:
        return f"its model settings changed ({', '.join(map(flag_name, learnt))})"
    if definition.fingerprint != fingerprint(definition.model_settings()):
        return "its model settings changed (defaults)"
    if definition.model_version not in (1, MODEL_VERSION):
        return "it was stored by an earlier version of the model"
    start = stored.snapshots[-1].bars if stored.snapshots else 0
    if position.bars - start > len(stored.journal) or (definition.rebuilt_at and not start):
        return "it has no recent snapshot"
    return ""


def recover(
    panel: str, stored: StoredPanel, wanted: Definition, executor: Executor | None
) -> Recovered:
    """The engine as it was, or failing that one rebuilt from the journal, with the same ``seq``.

    It has the stored symbols. If others are ``wanted``, the next bar changes them.
    """
    meta = stored.meta
    if meta is None or not meta.position.bars:
        return Recovered(start_engine(panel, wanted, None, executor), Meta(wanted, Position()))
    was, position = meta.definition, meta.position
    check_same_panel(panel, was, wanted)
    settings = wanted.model_settings()
    definition = replace(
        was, settings=wanted.settings, fingerprint=wanted.fingerprint, model_version=MODEL_VERSION
    )
    if was.fingerprint != wanted.fingerprint:
        definition = replace(definition, outputs_changed_at=position.seq)
    n_bars = f"{len(stored.journal):,}"
    if reason := _reason_to_rebuild(stored, meta, wanted):
        first = as_at_the_start(panel, definition, stored.journal)
        engine = start_engine(panel, first, None, executor)
        roll_forward(panel, engine, stored.journal)
        news = f"rebuilt from {n_bars} stored bars, because {reason}"
    else:
        # The stored bars are learnt as they were, and only then is the universe opened.
        universe = was.model_settings().universe
        as_stored = replace(definition, settings=wanted.settings | {"universe": universe})
        is_outdated = was.model_version < MODEL_VERSION and settings.adaptive
        engine = _resume(panel, stored, as_stored, position, is_outdated, executor)
        news = ""
        if is_outdated:
            news = f"upgraded to model version {MODEL_VERSION}, with its {n_bars} stored bars"
        if universe != settings.universe:
            engine = start_engine(panel, definition, engine.snapshot(), executor)
            news = news or "its universe is now open"
    if news:
        engine.renumber(position.seq)
        definition = replace(definition, rebuilt_at=position.seq)
    if (engine.seq, engine.last_time, engine.symbols) != (position.seq, position.time, was.symbols):
        raise damaged(panel, "its journal does not lead to the position in its meta hash")
    return Recovered(engine, Meta(definition, position), news)


def _resume(
    panel: str,
    stored: StoredPanel,
    definition: Definition,
    position: Position,
    is_outdated: bool,
    executor: Executor | None,
) -> Engine:
    """From the newest snapshot, and the bars after it."""
    later = position.bars - (stored.snapshots[-1].bars if stored.snapshots else 0)
    split = len(stored.journal) - later
    if stored.snapshot is None:
        first = as_at_the_start(panel, definition, stored.journal)
        engine = start_engine(panel, first, None, executor)
    elif is_outdated:
        engine = start_engine(panel, definition, None, executor)
        bars = list(_decoded(panel, stored.journal[:split]))
        with _reading_snapshot(panel):
            upgrade(engine, stored.snapshot, bars)
    else:
        engine = start_engine(panel, definition, stored.snapshot, executor)
    roll_forward(panel, engine, stored.journal[split:])
    return engine
