"""The dashboard in a real browser. One visit covers much, since a browser is slow to start."""

import re

import pytest
from playwright.async_api import expect

from craft_stream.gateway.server import Gateway
from craft_stream.gateway.settings import GatewaySettings
from craft_stream.gateway.stream import channel
from craft_stream.gateway.stream import selection as views
from craft_stream.store.reader import Reader
from tests.support.browser import browser_page
from tests.support.desk import PORTFOLIO, eventually, in_loop, open_desk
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
    assert median["y"][1:] == newest.price_quantiles[:, column, 5].tolist()


@in_loop
async def test_a_visit(valkey, monkeypatch):
    for module in (channel, views):  # so that the forecasts come in parts
        monkeypatch.setattr(module, "MESSAGE_BYTES", 9000)
    settings = GatewaySettings(port=free_port(), token="k+/=&%")
    async with open_desk(valkey, stateless=True) as desk, browser_page() as page:
        portfolio = PORTFOLIO | {"levels": [0.8]}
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
            await expect(page.locator(".gauge .seen")).to_have_count(6)

            await page.get_by_role("button", name=MARKUP).click()
            await expect(page.locator("#fan-title")).to_contain_text(MARKUP)
            await check_history(page, panel, 1)
            assert await page.locator("main img").count() == 0

            await page.select_option("#portfolio", "desk")
            pairs = [(panel.forecasts[seq - 2], panel.forecasts[seq]) for seq in range(3, 61)]
            profits = [(now.last - then.last)[:3] @ [100, 0, -40] for then, now in pairs]
            limits = [then.portfolio(**portfolio).var[0, 0] for then, _ in pairs]
            breached = [pnl for pnl, var in zip(profits, limits, strict=True) if -pnl > var]
            assert breached
            assert (await traces(page, "pnl", "breaches"))[0]["y"] == pytest.approx(breached)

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
            await page.select_option("#panel", "other")
            await shows(page, "Replay", 1, True)
            await check_history(page, other, 0)
            assert not re.search("NaN|undefined|null", await page.inner_text("body"))
            await page.goto("about:blank")

        assert page.faults == []
        assert all(address.startswith(url) for address in requested)
