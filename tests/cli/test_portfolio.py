import asyncio
import json

import pytest
from typer.testing import CliRunner

from craft_stream.cli import signals
from craft_stream.cli.main import app
from craft_stream.cli.portfolio_edits.positions_file import read_positions
from craft_stream.errors import InputError
from tests.support.desk import in_loop, open_desk


def from_csv(tmp_path, text, encoding="utf-8"):
    (tmp_path / "p.csv").write_bytes(text.encode(encoding))
    return read_positions(tmp_path / "p.csv", "desk")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("symbol,quantity\nA,1500.5\nB,-2000", "utf-8"),
        ('Ticker, Qty\r\nA,"1,500.50"\r\n\r\nB,"(2,000)"\r\n,\r\n', "utf-8-sig"),
        ("sep=;\nSymbol;Position\nA;1.500,5\nB;-2.000\n", "utf-8"),
        ("quantity\tsymbol\n1500.5\tA\n−2000\tB\n", "utf-16"),
        ("symbol,side,quantity\nA,Long,1500.5\nB,SHORT,2000\n", "utf-8"),
        ("portfolio,symbol,quantity\ndesk,A,1500.5\nother,A,7\ndesk,B,-2e3\n", "utf-8"),
    ],
)
def test_positions_as_people_save_them(tmp_path, text, encoding):
    found = from_csv(tmp_path, text, encoding)
    assert (found.table["quantities"], found.warnings) == ({"A": 1500.5, "B": -2000}, [])


def test_lots_are_added_up_and_that_is_said(tmp_path):
    found = from_csv(tmp_path, "symbol,weight,ccy,note\nNA,5%,EUR,x\nNA,0.1,EUR,y\n")
    assert found.table == {
        "weights": {"NA": pytest.approx(0.15)},
        "instruments": {"NA": {"currency": "EUR"}},
    }
    assert "not used: note" in found.warnings[0] and "rows of NA were added up" in found.warnings[1]
    with pytest.raises(InputError, match="limits would be in other units"):
        found.over({"quantities": {}, "limits": [{"var": 1e6}]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "must name the columns"),
        ("A,100\nB,200", "must name the columns"),
        ("symbol,weight,quantity\nA,1,1", "one quantity or weight"),
        ("symbol,quantity\n", "has no positions"),
        ("symbol,quantity\nA,1\nB,", "line 3: '' is not a plain number"),
        ("symbol,quantity\nA,$5000", "line 2: '.5000' is not a plain number"),
        ("symbol,quantity\nA,5%", "not a plain number"),
        ("symbol,quantity\nA,1,000", "line 2: 3 cells"),
        ("symbol,quantity\n,5", "symbol is missing"),
        ("symbol;quantity\nA;1.500", "may or may not be in thousands"),
        ("symbol,quantity,side\nA,-5,long", "cannot be 'long'"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        from_csv(tmp_path, text)


@in_loop
async def test_set_list_and_remove(valkey, tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "run_until_stopped", asyncio.run)  # it is not on the main thread
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text("symbol,quantity\nAAA,2000\n")
    (tmp_path / "p.toml").write_text(
        'port = 1\n[instruments."*"]\ncurrency = "USD"\n[instruments.ZZZ]\nmultiplier = 2\n'
        '[portfolios.desk]\nquantities = { BBB = 1 }\ncurrency = "USD"\n'
        "limits = [{ var = 50 }, { es = 9e9 }]"
    )

    async def run(line, token="w"):
        arguments = ["portfolio", *line.split(), "--url", desk.gateway.url]
        options = {"env": {"CRAFT_WRITE_TOKEN": token}, "catch_exceptions": False}
        return (await asyncio.to_thread(CliRunner().invoke, app, arguments, **options)).stdout

    async with open_desk(valkey, write_token="w") as desk:
        panel = await desk.panel().until(1)
        assert "version 1. It takes effect with forecast 2" in await run("set desk p.toml")
        for line, token, cause in (
            ("set desk p.csv", "w", "add --if-version 1"),
            ("set desk p.csv --if-version 3", "w", "is at version 1"),
            ("set desk p.csv --force", "guess", "needs the write token"),
            ("set other p.toml", "w", r"has no \[portfolios.other\]"),
            ("set other p.csv --var-limit -1", "w", "limits.0.var"),
            ("set desk", "w", "give a CSV or TOML file"),
        ):
            with pytest.raises(InputError, match=cause):
                await run(line, token)
        await run("set desk p.csv --if-version 1 --var-limit 70")
        assert "version 2 is not measured yet" in await run("list")
        await panel.step()
        shown = await run("list desk", token="")
        assert "99% VaR limit of 70 USD over 1 bar: breached" in shown and "2,000" in shown
        assert json.loads(await run("list --json"))["portfolios"]["desk"]["portfolio"] == {
            "quantities": {"AAA": 2000},
            "currency": "USD",
            "instruments": {"*": {"currency": "USD"}},
            "limits": [{"es": 9e9}, {"var": 70}],
        }
        assert "Removed desk" in await run("remove desk --force")
        assert "no stored portfolios" in await run("list")
