"""A read-only copy of a panel's engine, for what a forecast message does not carry."""

import asyncio

from craft_stream.model.engine import MODEL_VERSION, Engine
from craft_stream.model.forecast import Forecast
from craft_stream.store.journal import SnapshotId
from craft_stream.store.meta import Definition, Meta, fingerprint
from craft_stream.store.reader import Reader
from craft_stream.store.recovery import as_at_the_start, roll_forward, start_engine

_REUSE_WITHIN_BARS = 20
"""Loading a snapshot costs about as much as this many steps."""


def _is_reproducible(meta: Meta, seq: int) -> bool:
    definition = meta.definition
    return (
        max(definition.rebuilt_at, definition.outputs_changed_at) < seq <= meta.position.seq
        and definition.model_version == MODEL_VERSION
        and definition.fingerprint == fingerprint(definition.model_settings())
    )


class Replica:
    """Reproduces a recent forecast from a snapshot and the journal, off the event loop."""

    def __init__(self, reader: Reader, panel: str) -> None:
        self._reader = reader
        self._panel = panel
        self._turn = asyncio.Lock()
        self._kept: tuple[Definition, Engine, int] | None = None
        """The last engine used, and the number of its last bar."""

    async def forecast_at(self, seq: int) -> Forecast | None:
        """None if ``seq`` is not made yet, is older than the snapshots, or had another model."""
        async with self._turn:
            meta = await self._reader.meta(self._panel)
            if meta is None or not _is_reproducible(meta, seq):
                return None
            if (start := await self._start(meta.definition, seq)) is None:
                return None
            engine, bars = start
            while engine.seq < seq:
                # A bar makes at most one forecast, so this never overshoots.
                entries = await self._reader.journal(self._panel, bars, seq - engine.seq)
                if not entries or entries[0][0] != bars + 1:
                    return None
                journal = (data for _, data in entries)
                await asyncio.to_thread(roll_forward, self._panel, engine, journal)
                bars += len(entries)
            now = await self._reader.meta(self._panel)
            if now is None or now.definition != meta.definition:
                return None
            self._kept = meta.definition, engine, bars
            return engine.forecast

    async def _start(self, definition: Definition, seq: int) -> tuple[Engine, int] | None:
        """The nearest engine that is not past ``seq``, and the number of its last bar."""
        usable = [one for one in await self._reader.snapshots(self._panel) if one.seq <= seq]
        nearest = usable[-1] if usable else SnapshotId(0, 0)
        if self._kept and self._kept[0] == definition:
            _, engine, bars = self._kept
            if engine.seq <= seq and bars + _REUSE_WITHIN_BARS >= nearest.bars:
                self._kept = None  # if the roll is cancelled, its thread still has the engine
                return engine, bars
        snapshot = await self._reader.snapshot(self._panel, nearest) if usable else None
        if snapshot is None and (usable or definition.rebuilt_at):
            return None
        if not usable:
            if not await self._journal_has_first_bar():
                return None
            journal = [data for _, data in await self._reader.journal(self._panel)]
            definition = as_at_the_start(self._panel, definition, journal)
        engine = await asyncio.to_thread(start_engine, self._panel, definition, snapshot)
        return engine, nearest.bars

    async def _journal_has_first_bar(self) -> bool:
        oldest = await self._reader.journal(self._panel, after=0, count=1)
        return bool(oldest) and oldest[0][0] == 1
