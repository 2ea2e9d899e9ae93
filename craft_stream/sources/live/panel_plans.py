"""From settings to the panels that ``run`` is to follow. Mistakes show before it starts."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from craft_stream.errors import InputError
from craft_stream.files.schedules.settings import ScheduleSettings
from craft_stream.market.builder import BarBuilder
from craft_stream.market.candles import candle_size
from craft_stream.market.feed import Feed, LibraryFeed, LogFeed, load_feed
from craft_stream.market.hours import BarGrid
from craft_stream.market.recording import check_recordable
from craft_stream.market.settings import FeedSettings
from craft_stream.market.times import DAY
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.positions import PortfolioSettings
from craft_stream.settings import Settings, unknown_setting
from craft_stream.sources.live.schedule_files import ScheduleFiles
from craft_stream.sources.live.settings import LiveInputSettings
from craft_stream.store.settings import PanelSettings, check_panel_name
from craft_stream.worker.panel_spec import PanelSpec

logger = logging.getLogger(__name__)


class PanelOptions(NamedTuple):
    """The groups of settings that can differ between panels."""

    feed: FeedSettings
    read: LiveInputSettings
    scheduled: ScheduleSettings
    model: ModelSettings
    panel: PanelSettings
    portfolios: PortfolioSettings


_GROUPS: tuple[type[Settings], ...] = tuple(PanelOptions.__annotations__.values())


@dataclass(frozen=True, slots=True)
class PanelPlan:
    spec: PanelSpec
    options: PanelOptions
    feed: Feed
    """The same object for all panels that share a connection."""
    venue_symbols: tuple[str, ...]
    grid: BarGrid
    record: Path | None
    schedule_files: ScheduleFiles

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def bar_size(self) -> int:
        return self.grid.size

    @property
    def library_bars(self) -> int:
        """The bars it takes to fill the library of analogs."""
        model = self.options.model
        return max(model.history + 2 * model.window, model.warmup)

    @property
    def library_span(self) -> int:
        """How long those bars may take."""
        span = self.library_bars * self.bar_size
        if self.options.read.calendar or self.feed.has_sessions:
            # Enough for a market that trades a sixth of the time, and a long weekend.
            span = (span * 3 // 2 if self.bar_size >= DAY else span * 6) + 5 * DAY
        return span

    @property
    def candle_size(self) -> int | None:
        """The interval of the venue's candles that bars are made from, if it has any."""
        has_hours = bool(self.options.read.calendar)
        return candle_size(self.feed, self.bar_size, has_hours) if self.feed.rest_url else None

    def with_symbols(self, symbols: tuple[str, ...]) -> "PanelPlan":
        read = self.options.read.model_copy(update={"symbols": symbols})
        return replace(
            self,
            spec=replace(self.spec, symbols=symbols),
            options=self.options._replace(read=read),
            venue_symbols=tuple(map(self.feed.spell, symbols)),
        )

    def new_builder(self) -> BarBuilder:
        options = self.options
        return BarBuilder(
            len(self.venue_symbols), self.bar_size, options.read, options.model.returns
        )


def plan_panels(
    given: Mapping[str, Any], tables: Mapping[str, Mapping[str, Any]], redis: str | None
) -> list[PanelPlan]:
    """``given`` holds the top-level settings as the user wrote them, not yet parsed."""
    feeds: dict[tuple[str, str, str], Feed] = {}
    if not tables:
        return [_plan(_parse(given), redis, feeds)]
    if (chosen := given.get("panel")) is not None:
        if chosen not in tables:
            raise InputError(f"--panel: the config has no [panels.{chosen}]")
        tables = {chosen: tables[chosen]}
    plans = []
    for name, table in tables.items():
        try:
            check_panel_name(name)
            # Merged before parsing, since a preset fills in defaults that depend on the result.
            options = _parse({**given, **_table_values(table), "panel": name})
            plans.append(_plan(options, redis, feeds))
        except ValueError as error:
            raise InputError(f"[panels.{name}] {error}") from None
    records = [plan.record.resolve() for plan in plans if plan.record]
    if len(set(records)) < len(records):
        raise InputError("--record: panels cannot share a file; put {panel} in its name")
    return plans


def _table_values(table: Mapping[str, Any]) -> dict[str, Any]:
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError("a setting is given twice, with '-' and with '_'")
    known = {key for group in _GROUPS for key in group.model_fields} - {"panel"}
    if unknown := sorted(values.keys() - known):
        raise InputError(f"{unknown_setting(unknown[0], known)} (in a panel's table)")
    return values


def _parse(values: Mapping[str, Any]) -> PanelOptions:
    return PanelOptions._make(
        group.parse({key: value for key, value in values.items() if key in group.model_fields})
        for group in _GROUPS
    )


def _plan(
    options: PanelOptions, redis: str | None, feeds: dict[tuple[str, str, str], Feed]
) -> PanelPlan:
    name, symbols, bar_size = options.feed.feed, options.read.symbols, options.read.bar
    if not (name and symbols and bar_size):
        missing = "--feed" if not name else "--symbols" if not symbols else "--bar"
        raise InputError(
            f"{missing} is missing, as in: run --feed coinbase --symbols BTC-USD,ETH-USD --bar 1m"
        )
    feed = load_feed(name)
    is_own_class = ":" in name and not isinstance(feed, LibraryFeed)
    source = name if is_own_class else name.lower()
    if isinstance(feed, LogFeed):
        feed.configure(options.feed, options.read.grace, redis)
    else:
        _set_addresses(feed, options.feed)
        feed = feeds.setdefault((source, feed.url, feed.rest_url), feed)
    spelled = tuple(feed.spell(symbol) for symbol in symbols)
    if twice := _repeated(spelled):
        raise InputError(f"--symbols names {twice!r} twice")
    panel = options.panel
    spec = PanelSpec(
        panel.panel,
        symbols,
        options.model,
        source,
        bar_size,
        portfolios=options.portfolios,
        grace=options.read.grace,
        keep_forecasts=panel.keep_forecasts,
        keep_bytes=panel.keep_bytes,
    )
    spec.check_portfolios()
    record = options.feed.record and Path(str(options.feed.record).replace("{panel}", panel.panel))
    if record:
        check_recordable(record, symbols, bar_size, spec.is_open)
    grid = BarGrid(bar_size, options.read.calendar)
    scheduled = options.scheduled
    files = ScheduleFiles(scheduled.events, scheduled.actions, options.read, options.model)
    files.read()
    files.schedule.check_splits(symbols, options.model)
    return PanelPlan(spec, options, feed, spelled, grid, record, files)


def _repeated(symbols: Sequence[str]) -> str | None:
    return next((symbol for i, symbol in enumerate(symbols) if symbol in symbols[:i]), None)


def _set_addresses(feed: Feed, settings: FeedSettings) -> None:
    usual_host = urlsplit(feed.url).hostname
    feed.url = settings.feed_url or feed.url
    host = _checked_host(feed.url, "--feed-url", ("ws", "wss"))
    if settings.rest_url == "none":
        feed.rest_url = ""
    elif settings.rest_url:
        _checked_host(settings.rest_url, "--rest-url", ("http", "https"))
        feed.rest_url = settings.rest_url
    elif feed.rest_url and host != usual_host:
        # Another market's history, joined to this stream, would look fine and be wrong.
        logger.warning(
            "--feed-url is on another host: give --rest-url too for warm-up and refills."
        )
        feed.rest_url = ""
    if isinstance(feed, LibraryFeed) and not feed.rest_url:
        raise InputError(f"--feed {settings.feed} needs --rest-url, to list its markets")
    feed.login()


def _checked_host(url: str, flag: str, schemes: tuple[str, str]) -> str:
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
        if parts.scheme in schemes and host:
            return host
    except ValueError:
        pass
    raise InputError(f"{flag} must be a {schemes[0]}:// or {schemes[1]}:// URL")
