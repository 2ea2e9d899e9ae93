"""Making a panel's engine again from what Redis holds."""

import uuid
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from craft_stream.errors import InputError
from craft_stream.market.times import format_duration
from craft_stream.model.engine import MODEL_VERSION, Engine
from craft_stream.model.settings import OUTPUT_SETTINGS, ModelSettings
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
    for name, was in _describe(stored).items():
        if getattr(stored, name) != getattr(wanted, name):
            raise InputError(
                f"panel {panel!r} is stored with {was}, but this run has "
                f"{_describe(wanted)[name]}; give this run its own name with --panel"
            )


@dataclass(frozen=True)
class Stored:
    """All of a panel that a recovery needs. A new panel has no ``meta``."""

    meta: Meta | None
    journal: list[bytes]
    """The newest bars, ending at the panel's position."""
    snapshots: list[SnapshotId]
    snapshot: bytes | None
    """The last of ``snapshots``."""


async def load(reader: Reader, panel: str) -> Stored:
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
    return Stored(meta, [data for _, data in journal], snapshots, snapshot)


def start_engine(
    panel: str, definition: Definition, snapshot: bytes | None, executor: Executor | None = None
) -> Engine:
    symbols, settings, timed = definition.symbols, definition.model_settings(), definition.timed
    if snapshot is None:
        return Engine(symbols, settings, timed=timed, executor=executor)
    try:
        return Engine.restore(snapshot, symbols, settings, timed=timed, executor=executor)
    except InputError as error:
        raise InputError(
            f"panel {panel!r}: {error}. Its state was left untouched; delete the Redis key "
            f"{panel_keys(panel).snapshots} to rebuild the model from the stored bars"
        ) from None


def roll_forward(panel: str, engine: Engine, journal: Iterable[bytes]) -> None:
    for data in journal:
        try:
            bar = decode_bar(data)
        except ValueError as error:
            raise damaged(panel, error) from None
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
    rebuilt_because: str = ""


def _reason_to_rebuild(stored: Stored, meta: Meta, wanted: Definition) -> str:
    definition, position = meta.definition, meta.position
    changed = definition.changed_settings(wanted.model_settings())
    if learnt := [name for name in changed if name not in OUTPUT_SETTINGS]:
        return f"its model settings changed ({', '.join(map(flag_name, learnt))})"
    if definition.fingerprint != fingerprint(definition.model_settings()):
        return "its model settings changed (defaults)"
    if definition.model_version != MODEL_VERSION:
        return "it was stored by an earlier version of the model"
    start = stored.snapshots[-1].bars if stored.snapshots else 0
    if position.bars - start > len(stored.journal) or (definition.rebuilt_at and not start):
        return "it has no recent snapshot"
    return ""


def recover(panel: str, stored: Stored, wanted: Definition, executor: Executor | None) -> Recovered:
    """The engine as it was, or failing that one rebuilt from the journal, with the same ``seq``."""
    meta = stored.meta
    if meta is None or not meta.position.bars:
        return Recovered(start_engine(panel, wanted, None, executor), Meta(wanted, Position()))
    check_same_panel(panel, meta.definition, wanted)
    position = meta.position
    if reason := _reason_to_rebuild(stored, meta, wanted):
        definition = replace(wanted, epoch=meta.definition.epoch, rebuilt_at=position.seq)
        engine = start_engine(panel, definition, None, executor)
        roll_forward(panel, engine, stored.journal)
        engine.renumber(position.seq)
        meta = Meta(definition, position)
    else:
        if meta.definition.fingerprint != wanted.fingerprint:
            definition = replace(
                meta.definition,
                settings=wanted.settings,
                fingerprint=wanted.fingerprint,
                outputs_changed_at=position.seq,
            )
            meta = Meta(definition, position)
        engine = start_engine(panel, meta.definition, stored.snapshot, executor)
        missing = position.bars - (stored.snapshots[-1].bars if stored.snapshots else 0)
        roll_forward(panel, engine, stored.journal[len(stored.journal) - missing :])
    if (engine.seq, engine.last_time) != (position.seq, position.time):
        raise damaged(panel, "its journal does not lead to the position in its meta hash")
    return Recovered(engine, meta, reason)
