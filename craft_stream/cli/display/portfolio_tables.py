"""Portfolios on the terminal: how far each can be trusted, its limits, and the stored list."""

from collections.abc import Iterator, Mapping
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from craft_stream.protocol.messages import PortfolioList, StoredPortfolio
from craft_stream.text import plain

Risk = Mapping[str, Any]

_MEASURES = {"var": "VaR", "es": "ES"}
_LIMIT_STYLES = {"within": "green", "breached": "bold red", "unmeasurable": "bold red"}
_ZONE_STYLES = {"green": "green", "yellow": "yellow", "red": "bold red"}


def bars_text(count: int) -> str:
    return "1 bar" if count == 1 else f"{count} bars"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def portfolio_notes(name: str, risk: Risk) -> Iterator[Text]:
    """A line for each doubt and each limit, and one for its track record."""
    lead = plain(f"{name}: ", "bold")
    if risk.get("reason"):
        yield lead + plain(f"{risk['status'].upper()}: {risk['reason']}", "bold red")
    for warning in risk.get("warnings", ()):
        yield lead + plain(warning, "yellow")
    for limit in risk.get("limits", ()):
        what = f"{limit['level'] * 100:g}% {_MEASURES[limit['measure']]}"
        amount = f"{_amount(limit['limit'])} {risk.get('currency') or ''}".rstrip()
        use = "" if limit["use"] is None else f", {limit['use']:.0%} used"
        state = plain(limit["state"] + use, _LIMIT_STYLES.get(limit["state"], ""))
        yield lead + plain(f"{what} limit of {amount} over {bars_text(limit['horizon'])}: ") + state
    if record := risk.get("track_record"):
        zone = record["zone"]
        verdict = plain(f"{zone} zone", _ZONE_STYLES[zone]) if zone else plain("too early to judge")
        counts = f" (99% VaR breached {record['breaches']} of {record['scored']} times)"
        yield lead + verdict + plain(counts)


def _stored_notes(name: str, stored: StoredPortfolio) -> Iterator[Text]:
    lead = plain(f"{name}: ", "bold")
    # The figures of an earlier version must not pass for this one's.
    if (risk := stored.risk) is None or risk.version != stored.version:
        yield lead + plain(f"version {stored.version} is not measured yet", "yellow")
        return
    if risk.var and risk.horizons:
        level = max(risk.var, key=float)
        what = f"{float(level) * 100:g}% VaR over {bars_text(risk.horizons[0])}"
        yield lead + plain(f"{what}: {_amount(risk.var[level][0])} {risk.currency or ''}".rstrip())
    yield from portfolio_notes(name, risk.model_dump())


def stored_table(listed: PortfolioList) -> RenderableType:
    if not listed.portfolios:
        return plain(f"Panel {listed.panel} has no stored portfolios.")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in ("portfolio", "version", "positions", "from forecast", "changed (UTC)", "by"):
        table.add_column(title, overflow="fold")
    notes: list[Text] = []
    for name, stored in listed.portfolios.items():
        held = stored.portfolio.get("quantities") or stored.portfolio.get("weights") or {}
        numbers = (f"{number:,}" for number in (stored.version, len(held), stored.from_seq))
        changed = f"{stored.changed_at:%Y-%m-%d %H:%M}"
        table.add_row(plain(name, "bold"), *numbers, changed, stored.changed_by)
        notes += _stored_notes(name, stored)
    heading = plain(listed.panel, "bold") + plain(f"  forecast {listed.seq:,}")
    if not listed.fresh:
        heading += plain("  (not current)", "yellow")
    return Group(heading, Text(), table, Text(), *notes)


def positions_table(portfolio: Mapping[str, Any]) -> RenderableType:
    kind = "quantities" if "quantities" in portfolio else "weights"
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("symbol", overflow="fold")
    table.add_column("quantity" if kind == "quantities" else "weight", justify="right")
    for symbol, amount in portfolio[kind].items():
        table.add_row(plain(symbol), f"{amount:,.12g}")
    return Group(Text(), table)
