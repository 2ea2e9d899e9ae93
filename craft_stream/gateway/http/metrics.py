"""``/metrics``: the gateway's own counters, and each panel's as its worker left them in Redis."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from craft_stream.gateway.http.panel_directory import PanelSummary
from craft_stream.gateway.hub import GatewayCounters
from craft_stream.protocol.messages import LimitState, PanelState, PortfolioStatus, Zone
from craft_stream.store.worker_report import Histogram

_FAMILIES = {
    "redis_up": ("gauge", "1 if Redis answered this scrape."),
    "subscribers": ("gauge", "Open subscriptions."),
    "forecasts_sent": ("counter", "Forecasts sent to subscribers."),
    "forecasts_skipped": ("counter", "Forecasts left out for latest-only subscribers."),
    "slow_subscribers_closed": ("counter", "Subscribers closed for being too slow."),
    "requests_refused": ("counter", "Requests answered with an error."),
    "panel_state": ("gauge", "1 for the panel's present state."),
    "forecast_fresh": ("gauge", "1 if the newest forecast is fresh."),
    "forecast_seq": ("gauge", "The seq of the newest forecast."),
    "tick_lag_seconds": ("gauge", "From the newest live bar's end until the engine had it."),
    "bar_latency_seconds": ("histogram", "From the engine having a bar until its commit."),
    "refit_seconds": ("histogram", "Time taken by regime refits."),
    "pending_bars": ("gauge", "Bars that wait for their commit."),
    "redis_retries": ("counter", "Commits that were tried again."),
    "input_events": ("counter", "Ticks and frames dropped or repaired, by cause."),
    "scored_forecasts": ("gauge", "Forecasts in the track record, at the first horizon."),
    "var_breaches": ("gauge", "Those among them whose equal-weight VaR was breached."),
    "calibration_failed": ("gauge", "1 if the track record's status is failed."),
    "hedge_breach_rate": ("gauge", "A standard hedge's share of outcomes past each 1% tail."),
    "symbols": ("gauge", "Symbols in the newest forecast, and those that it flags or leaves out."),
    "archive_backlog": ("gauge", "Committed forecasts that the archive lacks so far."),
    "portfolio_version": ("gauge", "The version that the newest forecast measured."),
    "portfolio_status": ("gauge", "1 for the portfolio's present status."),
    "portfolio_stale_bars": ("gauge", "The age of the oldest price in use, in bars."),
    "portfolio_unpriced": ("gauge", "1 for each symbol in use that is stale or missing."),
    "portfolio_var": ("gauge", "Value at risk. Absent while it cannot be measured."),
    "portfolio_es": ("gauge", "Expected shortfall. Absent while it cannot be measured."),
    "portfolio_limit_use": ("gauge", "VaR or ES over its limit."),
    "portfolio_limit_state": ("gauge", "1 for the limit's present state."),
    "portfolio_scored": ("gauge", "Outcomes in the portfolio's track record."),
    "portfolio_breaches": ("gauge", "Those among them that breached the 99% one-bar VaR."),
    "portfolio_zone": ("gauge", "1 for the track record's Basel zone."),
}
_LIMIT_LABELS = ("measure", "level", "horizon", "limit")


class _Scrape(Collector):
    def __init__(self) -> None:
        self._families = {
            name: Metric(f"craft_{name}", text, kind) for name, (kind, text) in _FAMILIES.items()
        }

    def collect(self) -> Iterator[Metric]:
        return iter(self._families.values())

    def add(self, name: str, value: float, suffix: str = "", **labels: str) -> None:
        family = self._families[name]
        suffix = "_total" if family.type == "counter" else suffix
        family.add_sample(family.name + suffix, labels, float(value))

    def add_histogram(self, name: str, histogram: Histogram, panel: str) -> None:
        bounds = [*map(str, histogram.bounds), "+Inf"]
        for bound, count in zip(bounds, accumulate(histogram.counts), strict=False):
            self.add(name, count, "_bucket", panel=panel, le=bound)
        self.add(name, sum(histogram.counts), "_count", panel=panel)
        self.add(name, histogram.sum, "_sum", panel=panel)

    def add_choice(self, name: str, label: str, choices: Any, chosen: str, **labels: str) -> None:
        """A series for each of a ``Literal``'s choices: 1 for the one chosen, else 0."""
        for choice in get_args(choices):
            self.add(name, choice == chosen, **labels, **{label: choice})

    def add_portfolio(self, risk: dict[str, Any], **of: str) -> None:
        self.add("portfolio_version", risk["version"], **of)
        self.add_choice("portfolio_status", "status", PortfolioStatus, risk["status"], **of)
        if "stale_bars" in risk:
            self.add("portfolio_stale_bars", risk["stale_bars"], **of)
        for cause in ("missing", "stale"):
            for symbol in risk.get(cause, ()):
                self.add("portfolio_unpriced", 1, **of, symbol=symbol, cause=cause)
        for measure in ("var", "es"):
            for level, values in risk[measure].items():
                for horizon, value in zip(risk["horizons"], values, strict=True):
                    self.add(f"portfolio_{measure}", value, **of, level=level, horizon=str(horizon))
        limits = {tuple(str(one[key]) for key in _LIMIT_LABELS): one for one in risk["limits"]}
        for values, limit in limits.items():  # a limit given twice is one series
            labels = of | dict(zip(_LIMIT_LABELS, values, strict=True))
            self.add_choice("portfolio_limit_state", "state", LimitState, limit["state"], **labels)
            if limit["use"] is not None:
                self.add("portfolio_limit_use", limit["use"], **labels)
        record = risk["track_record"]
        self.add("portfolio_scored", record["scored"], **of)
        self.add("portfolio_breaches", record["breaches"], **of)
        self.add_choice("portfolio_zone", "zone", Zone, record["zone"], **of)

    def add_panel(self, summary: PanelSummary) -> None:
        panel = summary.health.panel
        now = summary.health.message(summary.newest)
        self.add_choice("panel_state", "state", PanelState, now["state"], panel=panel)
        self.add("forecast_fresh", now["fresh"], panel=panel)
        self.add("forecast_seq", now["seq"], panel=panel)
        if status := summary.health.status:
            report = status.report
            if report.tick_lag is not None and status.alive:
                self.add("tick_lag_seconds", report.tick_lag, panel=panel)
            self.add_histogram("bar_latency_seconds", report.latency, panel)
            self.add_histogram("refit_seconds", report.refit_time, panel)
            self.add("pending_bars", report.pending_bars, panel=panel)
            self.add("redis_retries", report.redis_retries, panel=panel)
            if report.archive_backlog is not None:
                self.add("archive_backlog", report.archive_backlog, panel=panel)
            for cause, count in report.counters.items():
                self.add("input_events", count, panel=panel, cause=cause)
        if record := summary.track_record:
            scored = record["scored"][0]
            self.add("scored_forecasts", scored, panel=panel)
            for level, shares in record["breaches"].items():
                self.add("var_breaches", round((shares[0] or 0) * scored), panel=panel, level=level)
            self.add("calibration_failed", record["status"] == "failed", panel=panel)
            for hedge, found in record.get("hedges", {}).items():
                if (rate := found["breaches"][0]) is not None:
                    self.add("hedge_breach_rate", rate, panel=panel, hedge=hedge)
        for kind, count in summary.symbol_counts.items():
            self.add("symbols", count, panel=panel, kind=kind)
        for name, risk in summary.portfolios.items():
            self.add_portfolio(risk, panel=panel, portfolio=name)


def exposition(
    counters: GatewayCounters, subscribers: int, panels: list[PanelSummary] | None
) -> bytes:
    """Prometheus's text format. ``panels`` is None if Redis did not answer."""
    scrape = _Scrape()
    scrape.add("redis_up", panels is not None)
    scrape.add("subscribers", subscribers)
    scrape.add("forecasts_sent", counters.forecasts_sent)
    scrape.add("forecasts_skipped", counters.forecasts_skipped)
    scrape.add("slow_subscribers_closed", counters.slow_subscribers_closed)
    scrape.add("requests_refused", counters.requests_refused)
    for summary in panels or ():
        scrape.add_panel(summary)
    registry = CollectorRegistry()
    registry.register(scrape)
    ProcessCollector(registry=registry)
    return generate_latest(registry)
