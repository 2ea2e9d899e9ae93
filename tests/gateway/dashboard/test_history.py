import pytest

from tests.support.desk import PORTFOLIO, in_loop, open_desk


@pytest.mark.parametrize("returns", ["simple", "difference"])
@in_loop
async def test_each_outcome_is_set_against_the_var_stated_before_it(valkey, returns):
    async with open_desk(valkey) as desk:
        panel = await desk.panel(portfolios={"desk": PORTFOLIO}, returns=returns).until(10)
        await panel.step(after_gap=True)
        await panel.step(4)
        whole = (await desk.get("/dashboard/history?panel=main&until=14")).json()["rows"]
        later = (await desk.get("/dashboard/history?panel=main&after=7&until=14")).json()["rows"]
    assert [row["last"] for row in whole] == [bar.close.tolist() for bar in panel.bars[:-1]]
    assert later == whole[-7:]
    outcomes = {row["seq"]: row["outcomes"] for row in whole if "seq" in row}
    assert [seq for seq, found in outcomes.items() if found["equal"] is None] == [1, 11]
    assert [seq for seq, found in outcomes.items() if found["desk"] is None] == [1, 11]
    second, now = panel.forecasts[7], panel.forecasts[8]
    moves = now.last / second.last - 1 if returns == "simple" else now.last - second.last
    assert outcomes[8]["equal"]["pnl"] == pytest.approx(moves.mean())
    assert outcomes[8]["equal"]["var"]["0.99"] == pytest.approx(second.portfolio().var[0, -1])
    assert outcomes[8]["desk"]["pnl"] == pytest.approx((now.last - second.last) @ [100, 0, -40])
    one_bar = second.portfolio(quantities=PORTFOLIO["quantities"])
    assert outcomes[8]["desk"]["var"]["0.99"] == pytest.approx(one_bar.var[0, -1])


@in_loop
async def test_the_page_and_its_scripts_can_be_cached(valkey):
    async with open_desk(valkey) as desk:
        page = await desk.get("/")
        again = await desk.get("/", headers={"If-None-Match": page.headers["ETag"]})
        plain = await desk.get("/", headers={"Accept-Encoding": "identity"})
    assert (again.status_code, plain.text) == (304, page.text)
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
