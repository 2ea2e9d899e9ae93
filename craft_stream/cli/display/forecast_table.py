"""A forecast message as a table for the terminal."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from craft_stream.cli.display.portfolio_tables import bars_text, portfolio_notes
from craft_stream.cli.display.symbol_listing import Listing, Page, flags_of, page_of, symbol_notes
from craft_stream.text import plain

Message = Mapping[str, Any]

_VERDICT_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red"}
_FIRST_SYMBOLS = Listing()


def _number(value: float, digits: int = 6) -> str:
    size = math.floor(math.log10(abs(value))) if value else 0
    return f"{value:,.{min(max(digits - 1 - size, 0), 12)}f}"


def _move_formatter(is_share: bool, typical: float) -> Callable[..., str]:
    """Formats moves with enough decimals to show two figures of a typical one."""
    scale, unit = (100, "%") if is_share else (1, "")
    size = math.floor(math.log10(typical * scale)) if typical > 0 else 0
    decimals = min(max(1 - size, 0 if size > 2 else 2), 10)
    return lambda value, sign="": f"{value * scale:{sign},.{decimals}f}{unit}"


def _nearest(levels: Sequence[float], wanted: Sequence[float]) -> list[int]:
    """The index of the level that is nearest to each of ``wanted``."""
    return sorted({min(range(len(levels)), key=lambda i: abs(levels[i] - w)) for w in wanted})


def _levels_shown(horizons: int) -> tuple[float, ...]:
    """Fewer for each horizon when there are more, so that the table fits a terminal."""
    if horizons == 1:
        return 0.01, 0.05, 0.5, 0.95, 0.99
    return (0.05, 0.5, 0.95) if horizons == 2 else (0.05, 0.95)


def _returns(message: Message, horizons: Sequence[int], page: Page) -> Table:
    levels = message["levels"]
    quantiles = message["returns"]["quantiles"]
    rows = [message["horizons"].index(horizon) for horizon in horizons]
    columns = _nearest(levels, _levels_shown(len(horizons)))
    widths = sorted(abs(q[columns[0]]) for q in quantiles[rows[0]]) or [0.0]
    move = _move_formatter(message["returns"]["kind"] == "simple", widths[len(widths) // 2])
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("symbol", overflow="fold")
    table.add_column("last", justify="right", overflow="fold")
    for horizon in horizons:
        for column in columns:
            above = f" {bars_text(horizon)}" if column == columns[0] else ""
            table.add_column(
                f"{above}\n{levels[column] * 100:g}%", justify="right", overflow="fold"
            )
    flags = flags_of(message)
    for index in page.columns:
        symbol = message["symbols"][index]
        cells = [
            Text(move(quantiles[row][index][column], "+"), _colour(levels[column]))
            for row in rows
            for column in columns
        ]
        flag = ", ".join(flags.get(symbol, ()))
        name = plain(f"{symbol} ({flag})", "yellow") if flag else plain(symbol, "bold")
        table.add_row(name, _number(message["last"][index]), *cells)
    return table


def _colour(level: float) -> str:
    return "red" if level < 0.4 else "green" if level > 0.6 else ""


def _portfolios(message: Message, horizons: Sequence[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("portfolio", overflow="fold")
    for title in ("ahead", "level", "VaR", "ES"):
        table.add_column(title, justify="right", overflow="fold")
    for name, risk in message["portfolios"].items():
        own = risk.get("horizons") or message["horizons"]
        if not risk["var"]:
            table.add_row(plain(name, "bold red"), "", "", "none", "none")
            continue
        level = max(risk["var"], key=float)
        if not (var := risk["var"][level]):
            continue
        is_share = risk.get("quantities") is None and message["returns"]["kind"] == "simple"
        loss = _move_formatter(is_share, abs(var[0]))
        unit = f" {risk['currency']}" if risk.get("currency") and not is_share else ""
        label = plain(f"{name} (stale)", "bold red") if risk.get("reason") else plain(name, "bold")
        for horizon in [horizon for horizon in horizons if horizon in own] or own[:1]:
            row = own.index(horizon)
            figures = loss(var[row]) + unit, loss(risk["es"][level][row]) + unit
            table.add_row(label, bars_text(horizon), f"{float(level) * 100:g}%", *figures)
    return table


def _track_record(record: Message) -> Text:
    status = record["status"]
    line = Text("Calibration: ") + plain(status.replace("_", " "), _VERDICT_STYLES.get(status, ""))
    if record["reason"]:
        return line + plain(f" ({record['reason']})")
    coverage = record["coverage"]["0.9"][0]
    breaches = record["breaches"]["0.99"][0]
    if coverage is None:
        return line
    return line + Text(
        f" (last {record['scored'][0]}: 90% range held {coverage:.1%}, "
        f"99% VaR breached {breaches:.1%})"
    )


def _hedges(record: Message) -> Iterator[Text]:
    """A hedge can be held either way, so its rate is the mean of its two tails."""
    rates = [
        f"{name.replace('_', '-')} {hedge['breaches'][0]:.1%}"
        for name, hedge in record.get("hedges", {}).items()
        if hedge["scored"][0]
    ]
    if rates:
        yield plain(f"Hedges' 99% VaR breached: {', '.join(rates)}")


def symbol_page(message: Message, horizons: Sequence[int] | None, listing: Listing) -> Page:
    """Symbols are ranked by their 5% quantile at the first horizon shown."""
    row = message["horizons"].index(horizons[0]) if horizons else 0
    [level] = _nearest(message["levels"], [0.05])
    return page_of(message, listing, [q[level] for q in message["returns"]["quantiles"][row]])


def forecast_table(
    message: Message, horizons: Sequence[int] | None = None, listing: Listing = _FIRST_SYMBOLS
) -> RenderableType:
    """Return quantiles by symbol, then portfolio risk. Default: the first and last horizon."""
    shown = horizons or sorted({message["horizons"][0], message["horizons"][-1]})
    moment = message["time"].replace("T", " ").replace("Z", " UTC")
    moment = f"step {moment}" if moment.isdigit() else f"bar ending {moment}"
    source = message["freshness"]["source"]
    title = plain(message["panel"], "bold") + plain(f"  forecast {message['seq']:,}, {moment}")
    if source != "live":
        title += plain(f"  ({source})", "yellow")
    blank = Text()
    page = symbol_page(message, shown, listing)
    symbols: list[RenderableType] = [_returns(message, shown, page)]
    if page.caption:
        symbols.append(plain(page.caption, "dim"))
    symbols += symbol_notes(message, listing.find)
    portfolios = _portfolios(message, shown)
    notes = [line for named in message["portfolios"].items() for line in portfolio_notes(*named)]
    record = _track_record(message["track_record"]), *_hedges(message["track_record"])
    return Group(title, blank, *symbols, blank, portfolios, blank, *notes, *record)
