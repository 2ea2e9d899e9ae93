"""Kill a replay at random moments, and check that it ends as an unbroken one does.

python benchmarks/kills.py [--kills 50] [--redis URL] [replay options]

The history grows in three stages, each with other symbols. There are events, dividends, splits,
one split that is declared a stage late, and a stored portfolio of quantities with a limit.
"""

import argparse
import asyncio
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np
import orjson
import psutil

from craft_stream.files.history import read_history
from craft_stream.market.times import DAY, format_time
from craft_stream.protocol.freshness import without_freshness
from craft_stream.samples import sample_path
from craft_stream.store.connection import connect
from craft_stream.store.keys import panel_keys
from craft_stream.store.reader import Reader
from craft_stream.store.settings import PanelSettings, StoreSettings

# Each run says when its imports are done, since their length varies more than the recovery's.
PROGRAM = """
import sys, time, craft_stream.cli.main, craft_stream.cli.replay
import craft_stream.cli.playback.play_files
print("imported at", time.time(), file=sys.stderr)
craft_stream.cli.main.main()
"""
REPLAY = [sys.executable, "-c", PROGRAM, "replay"]

_SLOW = f"--speed={86400 * 50}"  # bars a second, so that a run cannot end before its kill


def write_stages(folder: Path, file: str | Path) -> list[list[str]]:
    """The arguments of each stage, made from a file of daily closes of at least four symbols."""
    history = read_history(file)
    symbols, count = list(history.symbols), len(history)
    dates = [format_time(bar.time - DAY)[:10] for bar in history]
    closes = np.array([bar.close for bar in history])
    ends = [count // 3, 2 * count // 3, count]
    late = ends[0] - count // 30
    actions = {late: (0, 4.0, 0.0)}
    for number, row in enumerate(range(count // 40, count, count // 20)):
        column = number % 4
        is_split = number % 3 == 0
        actions.setdefault(row, (column, (2.0, 0.25)[number % 2] if is_split else 1.0, 0.0))
    for row, (column, split, _) in sorted(actions.items()):
        dividend = 0.0 if split != 1 else float(closes[row - 1, column]) / 100
        actions[row] = column, split, dividend
        closes[row:, column] *= 0.99 if dividend else 1 / split

    events, config = folder / "events.csv", folder / "desk.toml"
    rows = [f"{dates[row]},results,{symbols[row % 4]}" for row in range(5, count, 7)]
    events.write_text("\n".join(["time,name,symbols", *rows]))
    config.write_text(
        f"[portfolios.desk]\nquantities = {{ {symbols[0]} = 100, {symbols[1]} = -50 }}\n"
        f"limits = [{{ var = {closes[0, 0]:.3f} }}]\n"
        f"[portfolios.changing]\nquantities = {{ {symbols[2]} = 10, {symbols[3]} = 10 }}\n"
    )
    chosen = [[*symbols[:3], *symbols[4:]], symbols, [*symbols[:2], *symbols[3:]]]
    stages = []
    for stage, (end, own) in enumerate(zip(ends, chosen, strict=True)):
        prices, declared = folder / f"closes-{stage}.csv", folder / f"actions-{stage}.csv"
        rows = [",".join([dates[row], *map(repr, closes[row].tolist())]) for row in range(end)]
        prices.write_text("\n".join([",".join(["time", *symbols]), *rows]))
        rows = [
            f"{dates[row]},{symbols[column]},{split},{dividend}"
            for row, (column, split, dividend) in actions.items()
            if stage or row != late
        ]
        declared.write_text("\n".join(["time,symbol,split,dividend", *rows]))
        inputs = [f"--events={events}", f"--actions={declared}", f"--config={config}"]
        stages.append([str(prices), "--universe=open", f"--symbols={','.join(own)}", *inputs])
    return stages


def is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def kill_once(command: list[str], out: Path, size: float, delay: float) -> float | None:
    """Kill it ``delay`` seconds after ``out`` reaches ``size``, and its imports are done.

    Returns its time from then to resuming.
    """
    log, imported, resumed = out.with_suffix(".log"), None, None
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as replay:
        try:
            while not imported or size_of(out) < size:
                said = log.read_text()
                assert replay.poll() is None, said
                imported = re.search(r"imported at (\S+)\n", said)
                if imported and resumed is None and "resuming" in said:
                    resumed = time.time() - float(imported[1])
                time.sleep(0.005)
            time.sleep(delay)
            family = psutil.Process(replay.pid).children(recursive=True)
            assert replay.poll() is None, f"it ended before the kill: {log.read_text()}"
        finally:
            replay.kill()
    deadline = time.monotonic() + 60
    while any(map(is_running, family)):
        assert time.monotonic() < deadline, "a server was orphaned"
        time.sleep(0.01)
    return resumed


def messages_in(path: Path) -> list[bytes]:
    return [without_freshness(line) for line in path.read_bytes().splitlines()]


async def stored_in(store: StoreSettings, panel: str) -> tuple[list[bytes], dict[str, int]]:
    """The forecast stream and the counts."""
    async with connect(store) as client:
        forecasts = await Reader(client).forecasts(panel, 0, 10**6)
        counts = await client.hgetall(panel_keys(panel).counts)
    messages = [without_freshness(payload) for _, payload in forecasts]
    return messages, {field.decode(): int(count) for field, count in counts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--file", default=str(sample_path("ecb_rates.csv")))
    parser.add_argument("--redis", help="default: the built-in server, which dies with each kill")
    arguments, options = parser.parse_known_args()
    chance, panel = random.Random(0), f"kills-{uuid.uuid4().hex[:8]}"
    base = [*REPLAY, "--panel", panel, *options]

    with tempfile.TemporaryDirectory() as name:
        whole, out = Path(name, "whole.jsonl"), Path(name, "broken.jsonl")
        unbroken = StoreSettings(state_dir=Path(name, "whole"))
        broken = StoreSettings(state_dir=Path(name, "broken"))
        place = ["--state-dir", str(broken.state_dir)]
        if arguments.redis:
            broken, place = StoreSettings(redis=arguments.redis), ["--redis", arguments.redis]
        recoveries: list[float] = []
        stages = write_stages(Path(name), arguments.file)
        for index, stage in enumerate(stages):
            start = size_of(whole)
            first = [*base, *stage, "--state-dir", str(unbroken.state_dir), "--out", str(whole)]
            subprocess.run(first, check=True, stdout=subprocess.DEVNULL)
            command = [*base, *stage, *place, "--out", str(out)]
            end = start + 0.85 * (size_of(whole) - start)
            count = len(range(index, arguments.kills, len(stages)))
            # The first falls just after the stage's change of symbols.
            sizes = [start + 1, *sorted(chance.uniform(start, end) for _ in range(count - 1))]
            for number, size in enumerate(sizes[:count], 1):
                if number % 5 == 0:  # while it starts its server or recovers
                    kill_once([*command, _SLOW], out, 0, chance.uniform(0, 1.2))
                elif resumed := kill_once(command, out, size, chance.uniform(0, 0.02)):
                    recoveries.append(resumed)
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

        expected = messages_in(whole)
        assert messages_in(out) == expected, "--out differs"
        stream, counts = asyncio.run(stored_in(broken, panel))
        assert stream == expected[-PanelSettings().keep_forecasts :], "the forecast stream differs"
        assert counts == asyncio.run(stored_in(unbroken, panel))[1], "the counts differ"

    print(f"{arguments.kills} kills: all {len(expected):,} forecasts equal the unbroken run's.")
    last = orjson.loads(expected[-1])["portfolios"]
    with_events = sum(b'"events":[{' in one for one in expected)
    changes = sum(one.get("version", 1) - 1 for one in last.values())
    print(f"{with_events:,} of them list events, and splits changed a portfolio {changes} times.")
    if recoveries:
        print(
            f"{len(recoveries)} recoveries, beyond imports: median "
            f"{statistics.median(recoveries):.2f} s, longest {max(recoveries):.2f} s."
        )


if __name__ == "__main__":
    main()
