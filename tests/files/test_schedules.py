"""Files of events and corporate actions, and how they line up with bars."""

import numpy as np
import pandas as pd
import pytest

from craft_stream import InputError, read_history
from craft_stream.files.schedules.for_history import calendars_for
from craft_stream.files.schedules.schedule import read_schedule
from craft_stream.files.settings import ReadSettings
from craft_stream.market.actions import Action
from craft_stream.market.events import Event
from craft_stream.market.times import DAY
from craft_stream.model.engine import Engine
from craft_stream.model.settings import ModelSettings
from tests.support.markets import steady_prices

EVENTS = "time,name,symbols,importance\n"
ACTIONS = "time,symbol,split,dividend\n"
MODEL = ModelSettings(window=4)


def at(text):
    return pd.Timestamp(text, tz="UTC").value


@pytest.fixture
def read(tmp_path):
    def read(events=None, actions=None, model=MODEL, **reading):
        sources = {"events.csv": events, "actions.csv": actions}
        for name, text in sources.items():
            if isinstance(text, str):
                sources[name] = tmp_path / name
                sources[name].write_text(text)
        return read_schedule(*sources.values(), ReadSettings.parse(reading), model)

    return read


def history_at(times, factors=1, **settings):
    prices = steady_prices(len(times), 2) * factors
    frame = pd.DataFrame({"time": times, "A": prices[:, 0], "BRK.B": prices[:, 1]})
    return read_history(frame, **settings)


def annotated(history, schedule):
    calendars, engine = (
        calendars_for(history, schedule, MODEL).calendars,
        Engine(history.symbols, MODEL),
    )
    bars = []
    for bar in history:
        bars.append(calendars.annotate(bar, engine))
        engine.update(bars[-1])
    return bars


@pytest.mark.parametrize("kind", ["csv", "semicolons", "xlsx", "parquet", "jsonl", "frame"])
def test_every_format_gives_the_same_events(tmp_path, read, kind):
    frame = pd.DataFrame(
        {
            "Time": pd.to_datetime(["2024-01-31 00:00", "2024-07-02 08:30", "2024-07-03 14:00"]),
            "Name": ["earnings", "Früh, <b>", "=1+1"],
            "Symbols": ["NA", "USD 7203", None],
            "Importance": [None, "High", None],
        }
    )
    path = tmp_path / "calendar"
    if kind == "csv":
        path.write_text("My calendar\n\n" + frame.to_csv(index=False), encoding="utf-16")
    elif kind == "semicolons":
        frame.to_csv(path, sep=";", index=False, date_format="%d.%m.%Y %H:%M", encoding="cp1252")
    elif kind == "xlsx":
        with pd.ExcelWriter(path := tmp_path / "calendar.xlsx", engine="openpyxl") as workbook:
            pd.DataFrame(np.ones((5, 2))).to_excel(workbook, sheet_name="prices")
            frame.to_excel(workbook, sheet_name="events", index=False)
            workbook.sheets["events"]["B4"].data_type = "s"
    elif kind == "parquet":
        frame.to_parquet(path)
    elif kind == "jsonl":
        frame.to_json(path, orient="records", lines=True, date_format="iso")
    source = frame.set_index("Time") if kind == "frame" else path
    assert read(source, timezone="America/New_York").events == [
        Event(at("2024-01-31"), at("2024-02-01"), "earnings", ("NA",)),
        Event(*[at("2024-07-02 12:30")] * 2, "Früh, <b>", ("USD", "7203"), "high"),
        Event(*[at("2024-07-03 18:00")] * 2, "=1+1"),
    ]


def test_an_instant_far_below_dates_keeps_its_zone_and_only_utc_midnight_is_an_instant(read):
    rows = "2024-01-31,a,,\n" * 2000 + "2024-02-01 09:00,b,,\n2024-02-02T00:00:00Z,c,,\n"
    *_, local, midnight = read(EVENTS + rows, timezone="Europe/Paris").events
    assert (local[:2], midnight[:2]) == ((at("2024-02-01 08:00"),) * 2, (at("2024-02-02"),) * 2)


def test_the_rows_of_one_day_are_one_action_and_a_repeat_counts_once(read):
    rows = "31.01.2024;A;;0,5\n31.01.2024;A;4;\n31.01.2024;a;;0,25\n31.01.2024;A;4;\n"
    schedule = read(actions=ACTIONS.replace(",", ";") + rows)
    assert schedule.actions == [Action(at("2024-01-31"), "A", 4, 0.75)]
    assert "line 5: repeats a row above" in schedule.warnings[0]


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        (EVENTS, "2024-02-30,a,A,", "neither a date nor an instant"),
        (EVENTS, "soon,a,A,", "neither a date nor an instant"),
        (EVENTS, ",a,A,", "neither a date nor an instant"),
        (EVENTS, "2024-03-10 02:30,a,A,", "the clocks skipped it"),
        (EVENTS, "2024-11-03 01:30,a,A,", "came twice"),
        (EVENTS, "2024-02-01,,A,", "no name"),
        (EVENTS, "2024-02-01,a", "2 cells, but 4 columns"),
        (EVENTS, "2024-02-01,a,b,A,high", "5 cells"),
        (EVENTS, "2024-02-01,a\x1b[2J,A,", "control characters"),
        (ACTIONS, "2024-02-01,,2,", "symbol is missing"),
        (ACTIONS, "2024-02-01,A,,", "neither a split nor a dividend"),
        (ACTIONS, "2024-02-01,A,0,", "a split of 0"),
        (ACTIONS, "2024-02-01,A,4:1,", "not a number of new shares"),
        (ACTIONS, "2024-02-01,A,,2%", "not a number of cash"),
        (ACTIONS, "2024-02-01,A,,-1", "a dividend of -1"),
        (ACTIONS, "2024-02-01,A,,inf", "a dividend of inf"),
        (ACTIONS, '2024-02-01,A,,"1,250"', "--decimal"),
        (ACTIONS, "2024-01-31,A,3,", "already has a split"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(read, header, row, cause):
    kind = "events" if header == EVENTS else "actions"
    with pytest.raises(InputError, match=rf"{kind}.csv, line 3: .*{cause}"):
        read(**{kind: f"{header}2024-01-31,A,2,\n{row}\n"}, timezone="America/New_York")


def test_what_cannot_apply_is_refused_before_any_bar(read):
    days = history_at(pd.bdate_range("2024-01-01", periods=30))
    with pytest.raises(InputError, match="need the header time,name,symbols"):
        read(ACTIONS)
    with pytest.raises(InputError, match="--date-order"):
        read(EVENTS + "01/02/2024,a,,\n")
    with pytest.raises(InputError, match="--preset paper"):
        read(EVENTS, model=ModelSettings(preset="paper"))
    with pytest.raises(InputError, match="--events needs bars with times"):
        calendars_for(read_history(pd.DataFrame({"A": [10.5, 10.6]})), read(EVENTS), MODEL)
    split = read(actions=ACTIONS + "2024-01-10,A,2,\n")
    with pytest.raises(InputError, match="--returns difference"):
        calendars_for(days, split, ModelSettings(returns="difference"))
    with pytest.raises(InputError, match="A at 2024-01-10, 500, is more than its price"):
        calendars_for(days, read(actions=ACTIONS + "2024-01-10,A,,500\n"), MODEL)


def test_symbols_are_matched_loosely_and_the_unknown_are_counted(read):
    rows = ["brk-b", "X", "X Y A", ""]
    schedule = read(EVENTS + "".join(f"2024-01-1{n},a,{s},\n" for n, s in enumerate(rows)))
    history = history_at(pd.bdate_range("2024-01-01", periods=30))
    calendars, (unknown, run_out) = calendars_for(history, schedule, MODEL)
    assert [one.symbols for one in calendars.events.events] == [("BRK.B",), ("X", "Y", "A"), ()]
    assert unknown.endswith("not in the panel: X, Y; 1 of 4 events are left out")
    assert "has run out: its last event ended at 2024-01-14T00:00:00Z" in run_out


def sessions(times_of_day, zone):
    days = pd.bdate_range("2024-01-08", periods=5)
    return pd.DatetimeIndex(
        [f"{day.date()} {time}" for day in days for time in times_of_day], tz=zone
    )


SYDNEY = sessions([f"{hour}:00" for hour in range(11, 17)], "Australia/Sydney")
LATE_NEW_YORK = sessions([f"{hour}:00" for hour in range(5, 21)], "America/New_York")


@pytest.mark.parametrize(
    ("times", "settings", "first_bar"),
    [
        (pd.bdate_range("2024-01-08", periods=5), {}, 2),
        (pd.bdate_range("2024-01-08", periods=5), {"timezone": "Asia/Tokyo"}, 2),
        (pd.bdate_range("2024-01-08", periods=5), {"calendar": "XASX"}, 2),
        (sessions(["16:00"], "America/New_York"), {}, 2),
        (sessions(["16:00"], "Australia/Sydney"), {"calendar": "XASX"}, 2),
        (sessions(["09:30"], "America/New_York"), {"stamp": "open"}, 2),
        (SYDNEY, {"calendar": "XASX", "timezone": "America/New_York"}, 12),
        (SYDNEY, {"timezone": "Australia/Sydney"}, 12),
        (LATE_NEW_YORK, {"timezone": "America/New_York"}, 32),
    ],
)
def test_an_ex_date_starts_with_its_days_first_bar(read, times, settings, first_bar):
    bars = annotated(history_at(times, **settings), read(actions=ACTIONS + "2024-01-10,A,,1\n"))
    assert [number for number, bar in enumerate(bars) if bar.inputs.actions] == [first_bar]


def test_with_a_calendar_a_report_after_the_close_belongs_to_the_next_dated_bar(read):
    history = history_at(pd.bdate_range("2024-01-08", periods=5), calendar="XNYS")
    schedule = read(EVENTS + "2024-01-09T12:00Z,a,A,\n2024-01-09T21:30Z,b,A,\n")
    events = calendars_for(history, schedule, MODEL).calendars.events.events
    assert [event.start // DAY * DAY for event in events] == [at("2024-01-09"), at("2024-01-10")]


@pytest.mark.parametrize(
    ("calendar", "kind"),
    [
        *(("XNYS", kind) for kind in ("dates", "closes", "on the hour", "from the open")),
        *(("XHKG", kind) for kind in ("dates", "closes", "on the hour")),
        ("XASX", "dates"),
    ],
)
def test_holidays_half_days_and_breaks_are_foreseen(read, calendar, kind):
    import exchange_calendars

    exchange = exchange_calendars.get_calendar(calendar, "2024-11-20", "2025-01-10")
    minutes = exchange.minutes.to_series()
    times = {
        "dates": exchange.sessions,
        "closes": exchange.closes,
        "on the hour": minutes.groupby(minutes.dt.floor("h")).max() + pd.Timedelta("1min"),
        "from the open": minutes.groupby((minutes - pd.Timedelta("30min")).dt.floor("h")).max()
        + pd.Timedelta("1min"),
    }[kind]
    bars = annotated(history_at(list(times), calendar=calendar), read())
    ends = [bar.time for bar in bars]
    assert len(ends) == len(times)
    for number in range(1, len(bars) - 4):
        assert list(bars[number].inputs.next_ends) == ends[number + 1 : number + 5]


def test_a_declared_split_is_no_suspect_and_one_that_the_prices_lack_is(read):
    times = pd.bdate_range("2024-01-01", periods=60)
    raw = history_at(times, np.where(np.arange(60)[:, None] < 30, [4, 1], 1))
    schedule = read(actions=f"{ACTIONS}{times[30].date()},A,4,\n")
    assert "unadjusted split; if so, give --actions" in raw.warnings[0]
    assert calendars_for(raw, schedule, MODEL).warnings == []
    [warning] = calendars_for(history_at(times), schedule, MODEL).warnings
    assert "do not show the split of A at 2024-02-12" in warning
    closes = steady_prices(60, 1)[:, 0]
    both = read_history({"A": pd.DataFrame({"Close": closes * 2, "Adj Close": closes}, times)})
    calendars, [warning] = calendars_for(both, schedule, MODEL)
    assert "adjusted already" in warning and not calendars.actions.actions


def test_late_symbols_are_no_fault_in_an_open_universe(read):
    listed = np.where(np.arange(60)[:, None] < 30, [np.nan, 1], 1)
    history = history_at(pd.bdate_range("2024-01-01", periods=60), listed)
    assert "--universe open" in calendars_for(history, read(), MODEL).warnings[0]
    assert calendars_for(history, read(), ModelSettings(universe="open")).warnings == []
