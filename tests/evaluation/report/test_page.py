import asyncio

import pytest

from craft_stream.evaluation.backtest import backtest
from craft_stream.evaluation.scoring.result_tables import select
from tests.support.browser import browser_page
from tests.support.panels import garch_closes, write_closes

MARKUP = "</script><b id=leak>$x"


def test_the_report_draws_every_chart_offline_and_switches_horizon(tmp_path):
    file = write_closes(tmp_path / "closes.csv", garch_closes(160, 2), ["A", MARKUP])
    result = backtest(file, warmup=80, origins=40, baselines="bootstrap,direct_analog")
    result.write_report(report := tmp_path / "report.html")

    async def look():
        async with browser_page(width=400) as page:
            requests = []
            page.on("request", lambda request: requests.append(request.url))
            await page.goto(report.as_uri())
            await page.wait_for_selector("#regimes .main-svg")
            assert await page.locator(".js-plotly-plot").count() == 6 + 4
            assert await page.locator("#verdict li").all_inner_texts() == result.verdict
            assert await page.locator("#symbol option").all_inner_texts() == ["A", MARKUP]
            assert await page.locator("#leak").count() == 0
            assert await page.evaluate("document.documentElement.scrollWidth") <= 400

            await page.select_option("#portfolio", "hedged pair, horizon 5")
            title = await page.locator("#portfolio-details h2:visible").inner_text()
            assert title == "Each model on hedged pair, at horizon 5"
            low = await page.evaluate("element('profits').data[0].y")
            tail = {"model": "craft", "portfolio": "hedged pair", "horizon": 5, "side": "long"}
            var = [row["var"] for row in select(result.portfolio_by_origin, **tail)]
            assert [-value for value in low] == pytest.approx(var)

            await page.select_option("#horizon", "5")
            await page.select_option("#loss", "CRPS")
            shown = page.locator("[data-horizon]:visible")
            assert await shown.get_attribute("data-horizon") == "5"
            saved = await page.evaluate(
                "element('gains').data.find((line) => line.name === 'Bootstrap').y.at(-1)"
            )
            [test] = select(result.comparisons, baseline="bootstrap", loss="crps", horizon=5)
            assert saved == pytest.approx(1 - test["ratio"], abs=1e-6)

            await shown.get_by_role("button", name="CRPS").click()
            names = shown.locator(".by-symbol tbody tr:visible td:first-child")
            rows = select(result.by_symbol, model="craft", horizon=5)
            ranked = [row["symbol"] for row in sorted(rows, key=lambda row: row["crps"])]
            assert await names.all_inner_texts() == ranked
            await shown.get_by_role("button", name="CRPS").click()
            assert await names.all_inner_texts() == ranked[::-1]
            await shown.get_by_role("searchbox").fill("LEAK")
            assert await names.all_inner_texts() == [MARKUP]
            await names.click()
            median = "element('fan').data.find((line) => line.name === 'median').y"
            ours = result._results.models["craft"].sheet.quantile(0.5)[:, 1, 1]
            assert await page.evaluate(median) == pytest.approx(ours, abs=1e-5)
            assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
            assert page.faults == []

    asyncio.run(look())
