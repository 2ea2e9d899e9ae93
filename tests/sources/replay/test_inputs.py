"""Events, corporate actions and changing symbols in a replay."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from benchmarks.kills import messages_in
from craft_stream import Forecaster, read_history
from craft_stream.cli.main import app
from craft_stream.errors import InputError
from craft_stream.store.keys import panel_keys
from tests.support.digits import as_published
from tests.support.panels import garch_closes, write_closes
from tests.support.workers import SMALL, SMALL_FLAGS

CLOSES = garch_closes(90, 3)
SPLIT = "time,symbol,split,dividend\n2015-02-20,S0,4,\n"
SPLIT_ROW = 50
DESK = "[portfolios.desk]\nquantities = { S0 = 10, S2 = -5 }\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = CLOSES.copy()
    raw[SPLIT_ROW:, 0] /= 4
    for name, closes in (("adjusted", CLOSES), ("raw", raw)):
        write_closes(tmp_path / f"{name}.csv", closes)
        write_closes(tmp_path / f"{name}-part.csv", closes[:60])
    (tmp_path / "actions.csv").write_text(SPLIT)
    (tmp_path / "desk.toml").write_text(DESK)
    rows = ["2015-02-10,results,S1", "2015-03-10,results,S1", "2015-03-11,results,XYZ"]
    (tmp_path / "events.csv").write_text("\n".join(["time,name,symbols", *rows]))


def replay(line):
    arguments = ["replay", *SMALL_FLAGS, *line.split()]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stderr


def read(name):
    with open(name) as file:
        return list(map(json.loads, file))


def test_raw_prices_with_actions_give_the_risk_of_adjusted_ones():
    assert "split" in replay("raw.csv")
    assert "split" not in replay("raw.csv --actions actions.csv --config desk.toml --out raw.jsonl")
    replay("adjusted.csv --config desk.toml --out adjusted.jsonl")
    raw, adjusted = read("raw.jsonl"), read("adjusted.jsonl")
    for got, wanted in zip(raw, adjusted, strict=True):
        np.testing.assert_allclose(
            got["returns"]["quantiles"], wanted["returns"]["quantiles"], atol=1e-6
        )
    got, wanted = (run[-1]["portfolios"]["desk"] for run in (raw, adjusted))
    assert (got["quantities"], raw[-1]["last"][0]) == ([40, -5], CLOSES[-1, 0] / 4)
    assert got["var"]["0.99"] == pytest.approx(wanted["var"]["0.99"], rel=1e-4)


def test_it_forecasts_as_a_forecaster_with_the_same_calendars(monkeypatch):
    monkeypatch.setenv("CRAFT_EVENTS", "events.csv")
    said = replay("raw.csv --actions actions.csv --out out.jsonl")
    assert "XYZ; 1 of 3 events are left out" in said and "has run out" in said
    history = read_history("raw.csv")
    model = Forecaster(history.symbols, events="events.csv", actions="actions.csv", **SMALL)
    forecasts = []
    for bar in history:
        model.learn_one(bar)
        forecasts += [model.forecast()] if model.ready else []
    messages = read("out.jsonl")
    assert [one["returns"]["quantiles"] for one in messages] == as_published(
        [one.quantiles for one in forecasts]
    )
    assert any(one["events"] for one in messages)


def test_a_file_that_is_written_again_has_the_same_splits(tmp_path, valkey):
    line = f"--actions actions.csv --events events.csv --config desk.toml --redis {valkey.url}"
    replay(f"raw.csv {line} --panel whole --out whole.jsonl")
    replay(f"raw-part.csv {line}")
    assert "differs" not in replay(f"raw.csv {line} --out again.jsonl")
    whole = [one.replace(b"whole", b"default") for one in messages_in(tmp_path / "whole.jsonl")]
    assert messages_in(tmp_path / "again.jsonl") == whole


def test_a_split_declared_late_changes_quantities_once_and_is_no_profit(valkey):
    line = f"--config desk.toml --redis {valkey.url} --out out.jsonl"
    replay(f"raw-part.csv {line}")
    count = len(read("out.jsonl"))
    for _ in range(2):
        said = replay(f"raw.csv {line} --actions actions.csv")
    before, after, *_, last = read("out.jsonl")[count - 1 :]
    assert [bool(one["quality"]["suspected_splits"]) for one in (before, after)] == [True, False]
    assert "repaired" not in said
    assert [one["portfolios"]["desk"]["quantities"][0] for one in (before, after, last)] == [
        *(10, 40, 40)
    ]
    profit = np.subtract(after["last"], before["last"]) @ [10, 0, -5]
    assert after["portfolios"]["desk"]["track_record"]["last"]["pnl"] == pytest.approx(profit)


@pytest.mark.parametrize("first", ["fixed", "open"])
def test_a_stored_panel_takes_other_symbols_and_its_files_go_on(first, valkey):
    line = f"--redis {valkey.url} --out out.parquet --scenarios-out draws.parquet --scenarios 2"
    replay(f"raw-part.csv --symbols S0,S1 --universe {first} --actions actions.csv {line}")
    count = pq.read_table("out.parquet")["seq"][-1].as_py()
    line += " --symbols S2,S0 --actions actions.csv"
    with pytest.raises(InputError, match="--universe open"):
        replay(f"raw.csv {line}")
    line += " --universe open"
    with pytest.raises(InputError, match="other prices than this input at 2015-02-21"):
        replay(f"adjusted.csv {line}")
    assert "begins at" not in replay(f"raw.csv {line}") + replay(f"raw.csv {line}")

    table = pq.read_table("out.parquet").to_pandas().query("horizon == 1")
    symbols = table.groupby("seq")["symbol"].agg(" ".join)
    assert symbols.to_dict() == {
        seq: "S0 S1" if seq <= count else "S2 S0" for seq in range(1, count + 31)
    }
    assert table["last"].tolist()[-2:] == [CLOSES[-1, 2], CLOSES[-1, 0] / 4]
    assert pq.read_table("draws.parquet").num_rows == (count + 30) * 2 * 3 * 2
    stored = json.loads(valkey.client.hget(panel_keys("default").meta, "definition"))
    assert stored["symbols"] == ["S2", "S0"]


def test_a_newcomers_past_is_adjusted_for_its_splits(valkey):
    for name, actions in (("raw", "--actions actions.csv"), ("adjusted", "")):
        line = f"--universe open --redis {valkey.url} --panel {name} {actions}"
        replay(f"{name}-part.csv --symbols S1,S2 {line}")
        replay(f"{name}.csv {line} --out {name}.jsonl")
    raw, adjusted = (read(f"{name}.jsonl")[0] for name in ("raw", "adjusted"))
    assert raw["symbols"] == ["S0", "S1", "S2"]
    np.testing.assert_allclose(
        raw["returns"]["quantiles"], adjusted["returns"]["quantiles"], atol=1e-6
    )


def test_symbols_that_list_and_end_reach_the_files_and_a_portfolio_says_so(tmp_path):
    closes = CLOSES.copy()
    closes[:30, 2] = closes[60:, 1] = np.nan
    write_closes(tmp_path / "listings.csv", closes)
    (tmp_path / "desk.toml").write_text(DESK + "[portfolios.other]\nweights = { NEW = 1 }")
    assert "--universe open" in replay("listings.csv")
    with pytest.raises(InputError, match="unknown symbol 'NEW'"):
        replay("listings.csv --config desk.toml")
    for out in ("out.jsonl", "out.parquet"):
        replay(f"listings.csv --universe open --config desk.toml --out {out}")
    messages = read("out.jsonl")
    first, last = (one["portfolios"] for one in (messages[0], messages[-1]))
    assert (first["desk"]["missing"], first["desk"]["status"]) == (["S2"], "unmeasurable")
    assert (last["desk"]["status"], last["other"]["missing"]) == ("ok", ["NEW"])
    table = pq.read_table("out.parquet").to_pandas().query("horizon == 1")
    wanted = [pair for one in messages for pair in zip(one["symbols"], one["last"], strict=True)]
    assert list(zip(table["symbol"], table["last"], strict=True)) == wanted
    assert {" ".join(one["symbols"]) for one in messages} == {"S0 S1", "S0 S1 S2", "S0 S2"}
