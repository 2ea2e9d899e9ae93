import orjson

from craft_stream.store.worker_report import WorkerReport, decode_report

STORED = {
    "state": "feed_down",
    "detail": "the venue is away",
    "bars_until_forecast": 3,
    "counters": {"late": 2},
    "tick_lag": 0.25,
    "latency": {"bounds": [0.1], "counts": [4, 1], "sum": 0.5},
    "refit_time": {"bounds": [1.0], "counts": [2, 0], "sum": 0.75},
    "pending_bars": 5,
    "redis_retries": 6,
    "blocked": "Redis is full",
}


def test_every_name_that_format_1_stores_is_read_and_written():
    written = orjson.loads(decode_report(orjson.dumps(STORED)).encode())
    assert written.items() >= STORED.items()


def test_an_unreadable_report_counts_as_none():
    assert decode_report(b'{"state": 7}') == decode_report(None) == WorkerReport()
