from collections import Counter

import numpy as np
import pandas as pd
import pytest

from craft_stream.errors import InputError
from craft_stream.market.builder import BarBuilder
from craft_stream.market.settings import BarSettings
from craft_stream.market.ticks import AFTER_LOSS, CANCEL, CORRECT, VOLUME_ONLY, Ticks
from craft_stream.market.times import DAY, HOUR, MILLISECOND, MINUTE, SECOND

START = 20_000 * DAY


def ticks_of(seconds, prices, symbol=0, **columns):
    times = START + np.round(np.asarray(seconds) * 1000).astype(np.int64) * MILLISECOND
    count = len(times)
    columns.setdefault("size", np.ones(count))
    return Ticks.of(
        times, np.broadcast_to(symbol, count), np.broadcast_to(prices, count), **columns
    )


def build(ticks, n_symbols=1, bar=10 * SECOND, returns="simple", **settings):
    builder = BarBuilder(n_symbols, bar, BarSettings.parse(settings), returns)
    bars = builder.add(ticks) + builder.finish()
    return bars, {cause: count for cause, count in builder.counters.items() if count}


def closes(bars):
    return [bar.close[0] for bar in bars]


def ends(bars):
    return [(bar.time - START) / SECOND for bar in bars]


def table(bars):
    return np.array([[b.close, b.volume, b.high, b.low, b.variance] for b in bars]), ends(bars)


def calm(count):
    return 100 + 0.01 * (np.arange(count) % 2)


def test_a_bar_covers_its_start_but_not_its_end_and_a_quiet_symbol_has_no_close():
    ticks = ticks_of([0, 4, 9.999, 10, 35], [10, 10.2, 10.1, 50, 9.9], [0, 0, 0, 1, 0])
    bars, counters = build(ticks, 2)
    assert ends(bars) == [10, 20, 30, 40] and not counters
    first = bars[0]
    assert (first.close[0], first.high[0], first.low[0], first.volume[0]) == (10.1, 10.2, 10, 3)
    np.testing.assert_equal(closes(bars), [10.1, np.nan, np.nan, 9.9])
    np.testing.assert_equal(
        [first.close[1], first.volume[1], first.variance[1]], [np.nan, 0, np.nan]
    )


def test_a_tick_within_the_grace_counts_and_a_later_one_is_late():
    seconds = [*range(10), 10.5, 9.5, 11, 9.9, *range(12, 40)]
    prices = np.where(np.isin(seconds, 9.5), 100.02, np.where(np.isin(seconds, 9.9), 100.03, 100))
    bars, counters = build(ticks_of(seconds, prices))
    assert (bars[0].close[0], bars[0].volume[0], counters) == (100.02, 11, {"late": 1})


def test_bad_ticks_are_counted_by_cause():
    ticks = ticks_of(
        range(9),
        [10, 0, -1, np.nan, np.inf, 10, 10, 10, 10],
        [0, 0, 0, 0, 0, -1, 7, 0, 0],
        size=[1, 1, 1, 1, 1, 1, 1, np.nan, -5],
    )
    bars, counters = build(ticks)
    assert counters == {"invalid_price": 4, "unknown_symbol": 2} and bars[0].volume == 1


def test_the_largest_float_is_neither_a_price_nor_a_size():
    unset = np.finfo(float).max
    bars, counters = build(ticks_of([1, 2, 3], [unset, 1e-99, 10], size=[1, 1, unset]))
    assert (closes(bars), bars[0].volume, counters) == ([10], 0, {"invalid_price": 2})


@pytest.mark.parametrize("step", [1, 1000])
def test_a_loss_across_the_end_of_a_bar_is_a_gap_and_one_inside_a_bar_is_not(step):
    seconds = np.array([*range(0, 400, 5), *range(700, 900, 5), *range(1900, 2500, 5)])
    ticks = ticks_of(seconds, 100, kind=AFTER_LOSS * np.isin(seconds, [250, 700, 1900]))
    builder, bars = BarBuilder(1, 5 * MINUTE, BarSettings()), []
    for start in range(0, len(ticks), step):
        bars += builder.add(ticks[start : start + step])
        state, builder = builder.state(), BarBuilder(1, 5 * MINUTE, BarSettings())
        builder.restore(state)
    bars += builder.finish()
    assert ends(bars) == [300, 600, 900, 2100, 2400, 2700]
    assert ends([bar for bar in bars if bar.after_gap]) == [900, 2100]


def test_only_an_id_makes_a_duplicate_and_it_orders_equal_stamps():
    bars, counters = build(ticks_of([1, 1, 1, 1], [10.01, 10, 10.01, 10], id=[8, 7, 8, 7]))
    assert (closes(bars), bars[0].volume, counters) == ([10.01], 2, {"duplicate": 2})
    assert build(ticks_of([1, 1], 10))[0][0].volume == 2


@pytest.mark.parametrize("place", [0, 1, 50, 97, 100])
@pytest.mark.parametrize("lead", [10 * DAY, 70 * 365 * DAY])
def test_far_future_stamps_change_nothing_wherever_they_stand(place, lead):
    clean = ticks_of(range(100), calm(100))
    wrong = ticks_of([lead // SECOND] * 3, 100)
    bars, counters = build(Ticks.join([clean[:place], wrong, clean[place:]]))
    assert counters == {"far_future": 3}
    np.testing.assert_equal(table(bars), table(build(clean)[0]))


def test_a_stamp_a_little_ahead_waits_for_its_bar_and_makes_nothing_late():
    clean = ticks_of(range(100), calm(100))
    bars, counters = build(Ticks.join([clean[:20], ticks_of([55.5], 100), clean[20:]]))
    assert not counters and [bar.volume[0] for bar in bars] == [10] * 5 + [11] + [10] * 4


@pytest.mark.parametrize("place", [0, 30])
def test_a_zero_stamp_is_late(place):
    clean = ticks_of(range(60), 100)
    bars, counters = build(Ticks.join([clean[:place], Ticks.of([0], [0], [100]), clean[place:]]))
    assert counters == {"late": 1} and len(bars) == 6


@pytest.mark.parametrize("night", [17 * HOUR, 30 * DAY])
def test_a_reopening_gets_through_and_the_night_makes_no_bars(night):
    morning = night // SECOND
    seconds = [*range(30), *range(morning, morning + 30)]
    bars, counters = build(ticks_of(seconds, [*calm(30), *calm(30) * 1.03]))
    assert ends(bars) == [10, 20, 30, morning + 10, morning + 20, morning + 30]
    assert not counters and bars[3].volume == 10 and not bars[3].after_gap


def test_one_tick_a_week_is_not_mistaken_for_wrong_stamps():
    weeks = np.arange(40) * 7 * 86_400
    bars, counters = build(ticks_of(weeks, 100 * 1.02 ** (np.arange(40) % 5)), bar=DAY)
    assert len(bars) == 40 and set(counters) <= {"bad_print"} and sum(counters.values()) <= 2


@pytest.mark.parametrize("factor", [0.1, 0.985, 1.015, 100])
@pytest.mark.parametrize("place", [35, 39])
def test_a_bad_print_reaches_neither_close_nor_range(factor, place):
    prices = calm(60)
    prices[place] *= factor
    bars, counters = build(ticks_of(range(60), prices))
    assert counters == {"bad_print": 1}
    assert all(100 <= bar.low <= bar.close <= bar.high <= 100.01 for bar in bars)
    assert build(ticks_of(range(60), prices), bad_print=0)[1] == {}


@pytest.mark.parametrize(
    "crash", [np.full(25, 0.7), 0.9 ** np.arange(1, 26), np.linspace(0.98, 0.5, 25)]
)
def test_a_real_crash_gets_through_with_its_volume(crash):
    prices = np.append(calm(35), 100 * crash)
    bars, counters = build(ticks_of(range(60), prices))
    assert closes(bars) == list(prices[9::10]) and not counters
    assert bars[3].volume == 10


def test_a_crash_on_a_bars_last_print_shows_one_bar_later():
    bars, counters = build(ticks_of(range(50), np.append(calm(39), [70] * 11)))
    assert closes(bars)[3:] == [100, 70] and counters == {"bad_print": 1}


def test_differences_may_cross_zero_and_still_have_bad_prints():
    prices = np.round(np.linspace(0.3, -0.29, 60), 2)
    prices[49] = 25
    bars, counters = build(ticks_of(range(60), prices), returns="difference")
    assert closes(bars) == [0.21, 0.11, 0.01, -0.09, -0.18, -0.29]
    assert counters == {"bad_print": 1}


def test_cancels_corrections_and_trades_that_set_no_price():
    ticks = ticks_of(
        [1, 2, 3, 4, 5, 6, 25, 26],
        [10, 10.01, 10.02, 55, 0, 10.03, 10, 0],
        id=[1, 2, 3, 4, 3, 2, 5, 1],
        size=[1, 1, 1, 100, 0, 7, 1, 0],
        kind=[0, 0, 0, VOLUME_ONLY, CANCEL, CORRECT, 0, CANCEL],
    )
    bars, counters = build(ticks)
    assert (bars[0].close, bars[0].high, bars[0].volume) == (10.03, 10.03, 108)
    assert counters == {"amended": 2, "amended_too_late": 1}


def test_realised_variance_measures_the_walk_and_not_the_bounce():
    rng, count = np.random.default_rng(1), 200_000
    walk = 100 + np.cumsum(rng.normal(0, 0.001, count))
    prices = walk + rng.choice([-0.004, 0.004], count)
    bars, _ = build(ticks_of(np.arange(count) / 10, prices), bar=5 * MINUTE)
    truth = count * 0.001**2
    assert np.sum(np.diff(prices) ** 2) > 30 * truth
    assert sum(bar.variance[0] for bar in bars) == pytest.approx(truth, rel=0.2)


def test_the_timer_closes_a_bar_and_makes_quiet_ones_only_when_vouched_for():
    builder = BarBuilder(1, 10 * SECOND, BarSettings.parse({"max_silence": "30s"}))
    assert builder.add(ticks_of([3], 10), START + 3 * SECOND) == []
    assert builder.due == START + 11 * SECOND and builder.advance(builder.due - 1) == []
    assert ends(builder.advance(START + 25 * SECOND)) == [10]
    timed = [builder.advance(START + s * SECOND, quiet_bars=True) for s in range(26, 200, 5)]
    assert ends([bar for bars in timed for bar in bars]) == [20, 30, 40]


@pytest.mark.parametrize("seed", range(8))
def test_batching_and_saving_the_state_change_nothing(seed):
    rng, count = np.random.default_rng(seed), 1500

    def rarely(values):
        return np.where(rng.random(count) < 0.01, values, 0)

    seconds = np.cumsum(rng.exponential(0.4, count) + rarely(rng.choice([30, 4000], count)))
    seconds += rng.normal(0, 0.5, count) + rarely(rng.choice([-200, -70, 30, 1e6], count))
    prices = 100 + np.cumsum(rng.normal(0, 0.02, count) + rarely(3)) + rarely(-50)
    ticks = ticks_of(seconds, prices, rng.integers(-1, 3, count), id=np.arange(count))
    ticks = ticks[np.repeat(np.arange(count), 1 + rarely(1))]
    bar = [SECOND, 10 * SECOND, 5 * MINUTE, HOUR][seed % 4]
    expected, counters = build(ticks, 3, bar)

    builder, bars, counted = BarBuilder(3, bar, BarSettings()), [], Counter()
    for rows in np.split(np.arange(len(ticks)), np.sort(rng.integers(0, count, 200))):
        bars += builder.add(ticks[rows])
        counted.update(builder.counters)
        state, builder = builder.state(), BarBuilder(3, bar, BarSettings())
        builder.restore(state)
    np.testing.assert_equal(table(bars + builder.finish()), table(expected))
    assert counted + Counter(builder.counters) == counters and len(counters) >= 4
    assert (np.diff(ends(expected)) > 0).all()


@pytest.mark.parametrize(
    "state",
    [
        b"",
        b"[]",
        b'{"version": 99}',
        BarBuilder(3, MINUTE, BarSettings()).state(),
        BarBuilder(2, MINUTE, BarSettings()).state().replace(b"typical_step", b"usual_step"),
    ],
    ids=["empty", "list", "newer", "other symbols", "renamed field"],
)
def test_unusable_state_is_refused_and_changes_nothing(state):
    builder = BarBuilder(2, MINUTE, BarSettings())
    before = builder.state()
    with pytest.raises(InputError, match="stored state"):
        builder.restore(state)
    assert builder.state() == before


def test_real_closes_agree_with_pandas_apart_from_rare_counted_bad_prints(shared):
    paths = sorted((shared / "data" / "ticks").iterdir())
    trades = pd.concat(pd.read_csv(path, engine="pyarrow") for path in paths)
    symbols, names = pd.factorize(trades.symbol)
    times = trades.time.dt.as_unit("ns")
    bars, counters = build(Ticks.of(times.astype("int64"), symbols, trades.price), 4)
    expected = trades.pivot_table("price", times.dt.floor("10s"), "symbol", "last")[names]
    expected.index = expected.index.astype("int64") + 10 * SECOND
    found = pd.DataFrame([bar.close for bar in bars], [bar.time for bar in bars], names)
    assert expected.index.isin(found.index).all()
    differ = (found.fillna(0) != expected.reindex(found.index).fillna(0)).to_numpy().sum()
    assert set(counters) == {"bad_print"}
    assert 0 < differ <= counters["bad_print"] < len(trades) / 20_000

    def worst_spike(frame):
        moves = [np.diff(np.log(frame[name].dropna())) for name in names]
        return max(np.minimum(abs(m[1:]), abs(m[:-1]))[m[1:] * m[:-1] < 0].max() for m in moves)

    assert worst_spike(found) < 0.006 and worst_spike(expected) > 0.012
