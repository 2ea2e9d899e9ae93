import numpy as np
import pytest

from craft_stream.errors import InputError
from craft_stream.market.bars import Bar
from craft_stream.market.recording import Recorder, Recording, is_recording
from craft_stream.market.ticks import Ticks


def record(path, last_time, *times, symbols=("A", "B")):
    recorder = Recorder(path, symbols, 10, last_time)
    for time in times:
        recorder.ticks(Ticks.of([time - 1], [0], [0.1 + 0.2]))
        recorder.bar(Bar(time, np.array([0.1 + 0.2, np.nan]), np.ones(2), after_gap=time == 20))
    recorder.close()


def read(path):
    return Recording(path.read_bytes().splitlines(), "r.jsonl")


def test_bars_and_ticks_come_back_exactly(tmp_path):
    record(path := tmp_path / "r.jsonl", None, 10, 20)
    recording = read(path)
    first, second = recording.bars()
    assert is_recording(path.read_bytes()) and not is_recording(b'{"stream": 1}')
    assert (recording.symbols, recording.bar_size, recording.ticks) == (("A", "B"), 10, 2)
    np.testing.assert_equal(first.close, [0.1 + 0.2, np.nan])
    assert (first.high, first.after_gap, second.after_gap) == (None, False, True)
    assert [ticks.time[0] for ticks in read(path).tick_batches()] == [9, 19]


def test_a_restart_cuts_off_what_was_never_committed(tmp_path):
    record(path := tmp_path / "r.jsonl", None, 10, 20, 200)
    path.write_bytes(path.read_bytes() + b'{"ticks":[[1')
    assert len(list(read(path).bars())) == 3
    record(path, 20, 30)
    assert [bar.time for bar in read(path).bars()] == [10, 20, 30]


def times_in(path):
    return [bar.time for bar in read(path).bars()]


def test_a_recording_of_other_symbols_is_refused_and_left_alone(tmp_path):
    record(path := tmp_path / "r.jsonl", None, 10, 20)
    before = path.read_bytes()
    with pytest.raises(InputError, match="name another file"):
        record(path, 20, symbols=("A", "C"))
    assert path.read_bytes() == before


def test_a_file_that_does_not_lead_to_the_last_bar_is_kept_under_a_new_name(tmp_path, caplog):
    record(path := tmp_path / "r.jsonl", None, 10, 20)
    record(path, 40, 50)
    record(path, None, 60)
    names = ("r.1.jsonl", "r.2.jsonl", "r.jsonl")
    assert [times_in(tmp_path / name) for name in names] == [[10, 20], [50], [60]]
    assert f"is now {tmp_path / 'r.2.jsonl'}" in caplog.text


def test_an_old_owner_adds_nothing_after_a_takeover(tmp_path):
    record(path := tmp_path / "r.jsonl", None, 10)
    paused = Recorder(path, ("A", "B"), 10, 10)
    record(path, 10, 20, 30)
    for time in (20, 30):
        paused.bar(Bar(time, np.ones(2)))
    paused.close()
    assert times_in(path) == [10, 20, 30]


def test_damage_is_named_by_line_and_a_newer_version_is_refused(tmp_path):
    record(path := tmp_path / "r.jsonl", None, 10, 20)
    text = path.read_bytes()
    path.write_bytes(text.replace(b",null]", b"]", 1))
    with pytest.raises(InputError, match=r"r\.jsonl, line 3: damaged"):
        list(read(path).bars())
    path.write_bytes(text.replace(b'recording":1', b'recording":2'))
    with pytest.raises(InputError, match="newer"):
        read(path)
