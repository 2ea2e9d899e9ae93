"""From settings to the panels that ``run`` is to follow. Mistakes show before it starts."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args
from urllib.parse import urlsplit

from craft_stream.errors import InputError
from craft_stream.files.settings import ReadSettings
from craft_stream.market.builder import BarBuilder
from craft_stream.market.candles import candle_size
from craft_stream.market.feed import Feed, LogFeed, load_feed
from craft_stream.market.recording import check_recordable
from craft_stream.model.settings import ModelSettings
from craft_stream.protocol.portfolios import PortfolioSettings
from craft_stream.settings import Duration, Settings, unknown_setting
from craft_stream.sources.live.settings import FeedSettings
from craft_stream.store.settings import PanelSettings, check_panel_name
from craft_stream.worker.pipeline import PanelSpec

log = logging.getLogger(__name__)

_Group = TypeVar("_Group", bound=Settings)


class PanelOptions(NamedTuple):
    """The groups of settings that can differ between panels."""

    feed: FeedSettings
    read: ReadSettings
    model: ModelSettings
    panel: PanelSettings
    portfolios: PortfolioSettings


@dataclass(frozen=True, slots=True)
class PanelPlan:
    spec: PanelSpec
    options: PanelOptions
    feed: Feed
    """The same object for all panels that share a connection."""
    venue_symbols: tuple[str, ...]
    bar_size: int
    record: Path | None

    @property
    def library_bars(self) -> int:
        """The bars it takes to fill the library of analogs."""
        model = self.options.model
        return max(model.history + 2 * model.window, model.warmup)

    @property
    def candle_size(self) -> int | None:
        """The interval of the venue's candles that bars are made from, if it has any."""
        has_hours = bool(self.options.read.calendar)
        return candle_size(self.feed, self.bar_size, has_hours) if self.feed.rest_url else None

    def new_builder(self) -> BarBuilder:
        options = self.options
        return BarBuilder(
            len(self.venue_symbols), self.bar_size, options.read, options.model.returns
        )


def plan_panels(
    defaults: PanelOptions, tables: Mapping[str, Mapping[str, Any]], redis: str | None
) -> list[PanelPlan]:
    feeds: dict[tuple[str, str, str], Feed] = {}
    if not tables:
        return [_plan(defaults, redis, feeds)]
    if "panel" in defaults.panel.model_fields_set:
        if defaults.panel.panel not in tables:
            raise InputError(f"--panel: the config has no [panels.{defaults.panel.panel}]")
        tables = {defaults.panel.panel: tables[defaults.panel.panel]}
    plans = []
    for name, table in tables.items():
        try:
            check_panel_name(name)
            plans.append(_plan(_with_table(defaults, name, table), redis, feeds))
        except ValueError as error:
            raise InputError(f"[panels.{name}] {error}") from None
    records = [plan.record.resolve() for plan in plans if plan.record]
    if len(set(records)) < len(records):
        raise InputError("--record: panels cannot share a file; put {panel} in its name")
    return plans


def _with_table(defaults: PanelOptions, name: str, table: Mapping[str, Any]) -> PanelOptions:
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if len(values) < len(table):
        raise InputError("a setting is given twice, with '-' and with '_'")
    known = {key for group in defaults for key in type(group).model_fields} - {"panel"}
    if unknown := sorted(values.keys() - known):
        raise InputError(f"{unknown_setting(unknown[0], known)} (in a panel's table)")
    return PanelOptions._make(_override(group, values | {"panel": name}) for group in defaults)


def _override(group: _Group, values: Mapping[str, Any]) -> _Group:
    fields = type(group).model_fields
    merged = {key: getattr(group, key) for key in group.model_fields_set}
    for key, value in merged.items():
        # A parsed duration is a bare number, which would be refused for having no unit.
        field = fields[key]
        is_duration = get_args(Duration)[1] in field.metadata
        if value and (is_duration or Duration in get_args(field.annotation)):
            merged[key] = timedelta(microseconds=value // 1000)
    return group.parse(merged | {key: value for key, value in values.items() if key in fields})


def _plan(
    options: PanelOptions, redis: str | None, feeds: dict[tuple[str, str, str], Feed]
) -> PanelPlan:
    name, symbols, bar_size = options.feed.feed, options.read.symbols, options.read.bar
    if not (name and symbols and bar_size):
        missing = "--feed" if not name else "--symbols" if not symbols else "--bar"
        raise InputError(
            f"{missing} is missing, as in: run --feed binance --symbols BTCUSDT,ETHUSDT --bar 1m"
        )
    source = name if ":" in name else name.lower()
    feed = _configured_feed(source, options.feed, redis)
    feed = feeds.setdefault((source, feed.url, feed.rest_url), feed)
    spelled = tuple(feed.spell(symbol) for symbol in symbols)
    if twice := _repeated(spelled):
        raise InputError(f"--symbols names {twice!r} twice")
    options.portfolios.check(symbols, options.model.forecast_horizons)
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
    )
    record = options.feed.record and Path(str(options.feed.record).replace("{panel}", panel.panel))
    if record:
        check_recordable(record, symbols, bar_size)
    plan = PanelPlan(spec, options, feed, spelled, bar_size, record)
    plan.new_builder()
    return plan


def _repeated(symbols: Sequence[str]) -> str | None:
    return next((symbol for i, symbol in enumerate(symbols) if symbol in symbols[:i]), None)


def _configured_feed(name: str, settings: FeedSettings, redis: str | None) -> Feed:
    feed = load_feed(name)
    if isinstance(feed, LogFeed):
        feed.url = settings.feed_url or redis or ""
        if not feed.url:
            raise InputError(f"--feed {name} needs --feed-url, or --redis if the ticks are there")
        return feed
    usual_host = urlsplit(feed.url).hostname
    feed.url = settings.feed_url or feed.url
    host = _checked_host(feed.url, "--feed-url", ("ws", "wss"))
    if settings.rest_url:
        _checked_host(settings.rest_url, "--rest-url", ("http", "https"))
        feed.rest_url = settings.rest_url
    elif feed.rest_url and host != usual_host:
        # Another market's history, joined to this stream, would look fine and be wrong.
        log.warning("--feed-url is on another host: give --rest-url too for warm-up and refills.")
        feed.rest_url = ""
    feed.login()
    return feed


def _checked_host(url: str, flag: str, schemes: tuple[str, str]) -> str:
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
        if parts.scheme in schemes and host:
            return host
    except ValueError:
        pass
    raise InputError(f"{flag} must be a {schemes[0]}:// or {schemes[1]}:// URL")
