"""Draws the manual's plots from the ECB sample: python docs/draw_pictures.py"""

import shutil
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from plotly.graph_objects import Figure

from craft_stream import Forecaster, backtest, read_history

DOCS = Path(__file__).parent
RATES = DOCS.parent / "replay_data" / "ecb_rates.csv"
SYMBOLS = ["EURUSD", "EURGBP", "EURAUD", "EURNZD"]
WINDOW, N_ANALOGS = 10, 25


def analogs() -> Figure:
    """The first symbol's profile today, beside those of some analogs and their paths."""
    bars = list(read_history(RATES, symbols=SYMBOLS))[-2500:]
    model = Forecaster(SYMBOLS)
    for bar in bars:
        model.learn_one(bar)
    forecast = model.forecast()
    closes = np.array([bar.close[0] for bar in bars])
    times = np.array([bar.time for bar in bars], "datetime64[ns]")
    back, ahead = np.arange(-WINDOW, 1), np.arange(WINDOW + 1)

    figure = Figure()

    def draw(
        x: np.ndarray, y: np.ndarray, name: str, colour: str, width: float, **more: str
    ) -> None:
        is_first = all(trace.name != name for trace in figure.data)
        line = {"color": colour, "width": width}
        figure.add_scatter(
            x=x, y=y, name=name, mode="lines", line=line, showlegend=is_first, **more
        )

    low, high = (np.append(0, forecast.quantiles[:, 0, level]) for level in (0, -1))
    outline = np.append(ahead, ahead[::-1]), np.append(low, high[::-1])
    draw(*outline, "1–99% of all paths", "#dbe7f6", 0, fill="toself", fillcolor="#dbe7f6")
    every = forecast.analogs(len(bars))
    weights = [analog["weight"] for analog in every]
    for analog in np.random.default_rng(0).choice(np.array(every), N_ANALOGS, p=weights):
        row = times.searchsorted(np.datetime64(analog["time"].removesuffix("Z")))
        draw(back, closes[row + back] / closes[row] - 1, "analogs, drawn by weight", "#bbb", 1)
        path = np.append(0, analog["returns"][:, 0])
        draw(ahead, path, "what followed, at today's risk", "#2a6fbb", 1)
    draw(back, closes[back - 1] / closes[-1] - 1, "today's backward profile", "black", 3)
    return figure.update_layout(
        template="simple_white",
        xaxis_title="bars from the origin",
        yaxis={"title": SYMBOLS[0], "tickformat": ".0%"},
        legend={"orientation": "h", "y": 1.12},
        margin={"t": 40, "r": 10},
    )


def hedge_backtest() -> Figure:
    hedged = {"quantities": {"EURAUD": -10_000_000, "EURNZD": 10_000_000}, "currency": "USD"}
    settings = {"baselines": ["ewma_fhs"], "rivals": [], "families": ["equal"], "horizons": [1]}
    span = {"last_bars": 3000, "skip_bars": 1000, "origins": 0}
    result = backtest(RATES, symbols=SYMBOLS, portfolios={"hedged": hedged}, **settings, **span)
    return result.plot("hedged")


if __name__ == "__main__":
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for name, figure in (("analogs", analogs()), ("backtest", hedge_backtest())):
            page = browser.new_page(viewport={"width": 960, "height": 440})
            page.set_content(figure.update_layout(width=940, height=420).to_html())
            page.locator(".main-svg").first.wait_for()
            page.screenshot(path=DOCS / f"{name}.png")
