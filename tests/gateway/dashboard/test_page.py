"""The dashboard in a real browser. One visit covers much, since a browser is slow to start."""

import re

import pytest
from playwright.async_api import expect

from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.portfolios import measuring
from craft_stream.protocol import limits as protocol_limits
from craft_stream.store.reader import Reader
from tests.support.browser import browser_page
from tests.support.desk import PORTFOLIO, eventually, in_loop, open_desk
from tests.support.digits import as_published
from tests.support.redis_servers import free_port

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


async def traces(page, chart, name):
    script = "([id, name]) => document.getElementById(id).data.filter((t) => t.name === name)"
    return await page.evaluate(script, [chart, name])


async def shows(page, state, seq, is_current):
    await expect(page.locator("#state")).to_have_text(state)
    await expect(page.locator("#as-of")).to_contain_text(f"Forecast {seq} ·")
    await expect(page.locator("body.outdated")).to_have_count(int(not is_current))
    await expect(page.locator("#alert")).to_be_visible(visible=not is_current)


async def check_history(page, panel, column):
    async def has_paths():
        paths = await traces(page, "fan", "path")
        return [path["y"][1:] for path in paths] == drawn[:, :, column].tolist()

    newest = panel.forecasts[len(panel.forecasts)]
    drawn = newest.scenarios(6, prices=True)
    await eventually(has_paths)
    [price], [median] = await traces(page, "fan", "price"), await traces(page, "fan", "median")
    assert price["y"] == [bar.close[column] for bar in panel.bars[-30:]]
    assert median["y"][1:] == as_published(newest.price_quantiles[:, column, 5])


async def check_portfolio_view(page, forecast):
    held = {"quantities": PORTFOLIO["quantities"], "levels": [0.8]}
    await page.click("#view-portfolio")
    await expect(page.locator("#portfolio-alert")).to_contain_text("desk is over its limit")
    risk = forecast.portfolio(**held, horizons=[2])
    row = page.locator("#positions tr", has_text="AAA")
    await expect(row).to_contain_text(
        f"{risk.exposures[0]:,.2f}{risk.contributions[0, 0, 0]:+,.2f}"
    )
    await expect(page.locator("#limits b")).to_have_text(f"{risk.var[0, 0]:,.0%}")
    await page.fill("#stress-symbol", MARKUP)
    await page.fill("#stress-move", "20")
    await page.press("#stress-move", "Enter")
    mean = forecast.given({MARKUP: 0.2}).portfolio(**held).mean[0]
    await expect(page.locator("#stress-result dd").first).to_contain_text(f"{abs(mean):,.2f}")
    assert await page.locator("main img").count() == 0
    for scheme, colour in (("dark", "rgb(11, 15, 22)"), ("light", "rgb(243, 245, 248)")):
        await page.emulate_media(color_scheme=scheme)
        await expect(page.locator("body")).to_have_css("background-color", colour)
    await page.click("#view-market")


@in_loop
async def test_a_visit(valkey, monkeypatch):
    monkeypatch.setattr(protocol_limits, "LARGEST_MESSAGE_BYTES", 9000)  # forecasts come in parts
    settings = GatewaySettings(port=free_port(), token="k+/=&%")
    async with open_desk(valkey, stateless=True) as desk, browser_page() as page:
        portfolio = PORTFOLIO | {"levels": [0.8], "limits": [{"var": 1, "level": 0.8}]}
        symbols = ("AAA", MARKUP, "CCC", "DDD", "EEE")
        panel = await desk.panel(symbols=symbols, portfolios={"desk": portfolio}).until(60)
        other = await desk.panel("other", ("X",), source="replay", returns="difference").until(1)
        requested = []
        page.on("request", lambda request: requested.append(request.url))

        async with Gateway(Reader(desk.client), settings) as gateway:
            url = gateway.url
            await page.goto(f"{url}#token=wrong")
            await expect(page.locator("#alert")).to_contain_text("refused the token")
            assert "wrong" not in page.url
            await page.fill("#token", "k+/=&%")
            await page.press("#token", "Enter")
            await shows(page, "Live", 60, True)
            await check_history(page, panel, 0)
            newest = panel.forecasts[60]
            await expect(page.locator("#tiles b").first).to_have_text(
                f"{newest.portfolio().var[0, -1]:.2%}"
            )
            await expect(page.locator("#analogs tbody tr")).to_have_count(15)
            await expect(page.locator("#correspondence tbody tr")).to_have_count(
                len(newest.correspondence())
            )
            await expect(page.locator("#correlation tbody tr")).to_have_count(5)
            await expect(page.locator("#regimes .strip")).to_have_count(2)
            await expect(page.locator(".gauge .seen")).to_have_count(6 + 4)  # with hedges

            await page.get_by_role("button", name=MARKUP).click()
            await expect(page.locator("#fan-title")).to_contain_text(MARKUP)
            await check_history(page, panel, 1)
            assert await page.locator("main img").count() == 0

            await page.select_option("#portfolio", "desk")
            pairs = [(panel.forecasts[seq - 1], panel.forecasts[seq]) for seq in range(2, 61)]
            profits = [(now.last - then.last)[:3] @ [100, 0, -40] for then, now in pairs]
            limits = [
                then.portfolio(quantities=portfolio["quantities"]).var[0, -1] for then, _ in pairs
            ]
            breached = [pnl for pnl, var in zip(profits, limits, strict=True) if -pnl > var]
            assert (await traces(page, "pnl", "breaches"))[0]["y"] == pytest.approx(breached)
            assert (await traces(page, "pnl", "pnl"))[0]["y"][1:] == pytest.approx(profits)
            await check_portfolio_view(page, newest)

            await panel.sink.report("feed_down", MARKUP)
            await shows(page, "Feed down", 60, False)
            await expect(page.locator("#alert")).to_contain_text(MARKUP)
            await panel.sink.report("live")
            await panel.step()
            await shows(page, "Live", 61, True)

        await shows(page, "Disconnected", 61, False)
        await panel.step(3)
        async with Gateway(Reader(desk.client), settings):
            await shows(page, "Live", 64, True)
            await check_history(page, panel, 1)
            for width in (1200, 800, 360):
                await page.set_viewport_size({"width": width, "height": 800})
                await eventually(
                    lambda: page.evaluate("document.documentElement.scrollWidth <= innerWidth")
                )
            await page.click("#view-portfolio")
            await panel.step(3, silent=["CCC"])
            await expect(page.locator("#portfolio-alert")).to_contain_text("no price of CCC for 3")
            await expect(page.locator("#positions")).to_contain_text("3 bars old")
            await expect(page.locator("#limit-events")).to_contain_text("not measurable")
            monkeypatch.setattr(measuring, "has_price", lambda _, symbol: symbol != "CCC")
            await panel.step()
            await expect(page.locator("#portfolio-alert")).to_contain_text("no forecast of CCC")
            assert not re.search("NaN|undefined|null|Calibrated", await page.inner_text("body"))
            await page.click("#view-market")
            await page.select_option("#panel", "other")
            await shows(page, "Replay", 1, True)
            await check_history(page, other, 0)
            assert not re.search("NaN|undefined|null", await page.inner_text("body"))
            await page.goto("about:blank")

        assert page.faults == []
        assert all(address.startswith(url) for address in requested)
