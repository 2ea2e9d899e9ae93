"""The owner's side of the stored portfolios: it seeds them, follows them and measures them.

No bar asks Redis whether they have changed. Each is measured on the set last read, and its commit
names that revision. If Redis holds another, the commit is turned down, and the bars that wait are
measured again. The renewals of the lease do the same, so a change is usually known before a bar.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from craft_stream.clock import Clock
from craft_stream.market.actions import Action
from craft_stream.model.forecast import Forecast
from craft_stream.portfolios.editing import Changes, edit, lost_changes
from craft_stream.portfolios.monitor import Measurement, Monitor
from craft_stream.portfolios.seeding import Seed
from craft_stream.portfolios.stored import INSTRUMENTS, PortfolioSet, StoredVersion
from craft_stream.protocol import limits
from craft_stream.protocol.encoding import limit_messages
from craft_stream.store.portfolio_hash import PortfolioFields, PortfolioHash
from craft_stream.store.write_buffer import BarOutput, EncodedForecast, PendingBar, WriteBuffer
from craft_stream.worker.panel_spec import REPLAY, PanelSpec
from craft_stream.worker.position_changes import changes_as_recorded, changes_for_splits

logger = logging.getLogger(__name__)


class BarInput(NamedTuple):
    """What the portfolios need to know of a bar."""

    forecast: Forecast | None
    next_seq: int
    """That of its forecast, or of the first to come."""
    after_gap: bool
    backfill: bool
    splits: Sequence[Action]
    """Those that took effect, on time or late."""
    growth: Mapping[str, float]
    """See ``holders_growth``."""
    recorded: Mapping[str, StoredVersion]
    """The portfolios as the live run had them at this bar, if it is from a recording."""


@dataclass(frozen=True)
class _State:
    portfolios: PortfolioSet
    monitor: Monitor


@dataclass(frozen=True, slots=True, kw_only=True)
class _MeasuredBar(BarOutput):
    given: BarInput
    after: _State
    events: Sequence[Mapping[str, object]]


def _measured(bar: PendingBar) -> _MeasuredBar:
    return cast(_MeasuredBar, bar.output)


async def seed_portfolios(
    stored: PortfolioHash, spec: PanelSpec, seed: Seed, clock: Clock
) -> PortfolioSet:
    """Apply what the config may change, and say what it may not."""
    started = clock.now()
    found = await edit(stored, lambda current: seed.changes(current, started), is_owner=True)
    overruled = seed.overruled(found)
    for name in sorted({*found.versions, *overruled}):
        version = found.get(name)
        what = "the instruments" if name == INSTRUMENTS else f"portfolio {name!r}"
        if name in overruled and not version.content:
            logger.warning(
                "%s: %s in the config is not taken up: the file is not known to be newer than "
                "what is stored, or the panel has %d portfolios already.",
                *(spec.name, what, limits.STORED_PORTFOLIOS),
            )
        elif name in overruled and version.changed_by == "split":
            if spec.source != REPLAY:
                logger.warning(
                    "%s: %s has been adjusted for a split, and the stored version %d stays. Put "
                    "the new quantities in the config before you next edit it there.",
                    *(spec.name, what, version.version),
                )
        elif name in overruled:
            logger.warning(
                "%s: the config differs on %s, but is not known to be newer, so the stored "
                "version %d stays. See `craft-stream portfolio list`.",
                *(spec.name, what, version.version),
            )
        elif version.changed_at == started and version.version > 1:
            change = "changes" if version.content else "removes"
            logger.info(
                "%s: the config %s %s (version %d).", spec.name, change, what, version.version
            )
    for warning in spec.check_portfolios():
        logger.warning("warning: %s.", warning)
    return found


class PortfolioKeeper:
    def __init__(
        self,
        spec: PanelSpec,
        stored: PortfolioHash,
        portfolios: PortfolioSet,
        monitor: Monitor,
        buffer: WriteBuffer,
        clock: Clock,
    ) -> None:
        self._spec = spec
        self._stored = stored
        self._buffer = buffer
        self._clock = clock
        self._confirmed = _State(portfolios, monitor)
        """What the first pending bar starts from."""
        self._watcher: Callable[[PortfolioSet], object] | None = None

    def watch(self, watcher: Callable[[PortfolioSet], object] | None) -> None:
        """``watcher`` is given the stored portfolios now, and whenever they have changed."""
        self._watcher = watcher
        if watcher:
            watcher(self._confirmed.portfolios)

    def output_of(self, given: BarInput) -> BarOutput:
        """For the bar that is about to be added to the buffer."""
        pending = self._buffer.pending
        return self._measure(given, _measured(pending[-1]).after if pending else self._confirmed)

    def confirm(self, bars: Sequence[PendingBar]) -> None:
        for bar in map(_measured, bars):
            self._set_confirmed(bar.after)
            if self._spec.forecast_source(bar.given.backfill) == "live":
                for event in bar.events:
                    self._log(event)

    def continue_from(self, monitor: Monitor) -> None:
        """Only while no bar is pending."""
        self._confirmed = replace(self._confirmed, monitor=monitor)

    async def catch_up(self) -> None:
        """Read the stored portfolios, and measure the pending bars again. No commit may overlap."""
        known = self._confirmed.portfolios
        found = await edit(self._stored, lambda now: lost_changes(now, known), is_owner=True)
        state = replace(self._confirmed, portfolios=found)
        self._set_confirmed(state)
        self._buffer.revision = found.revision
        index = 0
        while index < len(self._buffer.pending):  # the source may add more meanwhile
            output = self._measure(_measured(self._buffer.pending[index]).given, state)
            self._buffer.replace_output(index, output)
            state = output.after
            index += 1
            await asyncio.sleep(0)

    def _set_confirmed(self, state: _State) -> None:
        has_changed = state.portfolios is not self._confirmed.portfolios
        self._confirmed = state
        if has_changed and self._watcher:
            self._watcher(state.portfolios)

    def _own_changes(self, given: BarInput, current: PortfolioSet) -> Changes:
        if not (given.splits or given.recorded):
            return {}
        seq, now = given.next_seq, self._clock.now()
        split = changes_for_splits(current, given.splits, seq, now, self._spec.source == REPLAY)
        # A recording holds what its splits did.
        changes = {name: one for name, one in split.items() if name not in given.recorded}
        return changes | changes_as_recorded(current, given.recorded, seq, now)

    def _measure(self, given: BarInput, before: _State) -> _MeasuredBar:
        portfolios, monitor = before.portfolios, before.monitor
        changes = None
        if adjusted := self._own_changes(given, portfolios):
            portfolios = portfolios.with_changes(adjusted)
            values = {name: version.encode() for name, version in adjusted.items()}
            changes = PortfolioFields(portfolios.revision, values)
        encoded = None
        measurement = Measurement({}, [])
        if forecast := given.forecast:
            monitor, measurement = monitor.update(
                forecast, portfolios, given.after_gap, given.growth
            )
            payload = self._spec.encode(forecast, measurement, given.backfill, self._clock)
            events = limit_messages(payload) if measurement.events else ()
            encoded = EncodedForecast(forecast, payload, events)
        return _MeasuredBar(
            encoded,
            monitor.stored_fields(before.monitor),
            changes,
            given=given,
            after=_State(portfolios, monitor),
            events=measurement.events,
        )

    def _log(self, event: Mapping[str, object]) -> None:
        limit = "the {measure} limit of {limit:g} on portfolio {portfolio!r}".format_map(event)
        reason = f": {event['reason']!r}" if event["reason"] else "."
        state = "kept again" if event["state"] == "within" else event["state"]
        logger.warning("%s: %s is %s%s", self._spec.name, limit, state, reason)
