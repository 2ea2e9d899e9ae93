import numpy as np
import pytest

from craft_stream.market.bars import Bar
from craft_stream.store.journal import (
    REACH,
    SNAPSHOT_EVERY,
    SnapshotId,
    decode_bar,
    encode_bar,
    snapshots_to_keep,
)

ARRAYS = ("close", "volume", "high", "low", "variance")


@pytest.mark.parametrize("present", range(16))
def test_a_bar_comes_back_exactly_with_any_choice_of_arrays(present):
    values = np.random.default_rng(present).normal(size=(5, 3))
    values[:, 1] = np.nan
    given = {name: values[n] for n, name in enumerate(ARRAYS) if (present * 2 + 1) >> n & 1}
    bar = Bar(-(2**62) + present, **given, after_gap=present % 3 == 0)

    back = decode_bar(encode_bar(bar))

    assert (back.time, back.after_gap) == (bar.time, bar.after_gap)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(back, name), given.get(name))


def test_any_changed_or_missing_byte_is_noticed():
    data = encode_bar(Bar(5, np.array([1.0, 2.0])))
    for at in range(len(data)):
        for spoilt in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(ValueError, match="checksum"):
                decode_bar(spoilt)


@pytest.mark.parametrize(
    "steps", [[10], [12], [100], [SNAPSHOT_EVERY], [10, 11, SNAPSHOT_EVERY, 99, 1, 0, 124]]
)
def test_a_few_snapshots_reach_back_far_enough_however_often_they_are_taken(steps):
    kept = [SnapshotId(0, 0)]
    for bars in np.cumsum(steps * 40).tolist():
        kept = snapshots_to_keep(kept, SnapshotId(bars, bars))
        assert len(kept) <= (2 if min(steps) >= REACH else 3) and kept[-1].bars == bars
        assert min(bars, REACH) <= bars - kept[0].bars <= REACH + 2 * SNAPSHOT_EVERY
