"""Kill a replay at random moments, and check that it ends as an unbroken one does.

python benchmarks/kills.py [--kills 50] [--redis URL] [replay options]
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

import psutil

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
    base = [*REPLAY, arguments.file, "--panel", panel, *options]

    with tempfile.TemporaryDirectory() as name:
        whole, out = Path(name, "whole.jsonl"), Path(name, "broken.jsonl")
        unbroken = StoreSettings(state_dir=Path(name, "whole"))
        broken = StoreSettings(state_dir=Path(name, "broken"))
        place = ["--state-dir", str(broken.state_dir)]
        if arguments.redis:
            broken, place = StoreSettings(redis=arguments.redis), ["--redis", arguments.redis]
        command = [*base, *place, "--out", str(out)]
        first = [*base, "--state-dir", str(unbroken.state_dir), "--out", str(whole)]
        subprocess.run(first, check=True, stdout=subprocess.DEVNULL)

        recoveries: list[float] = []
        sizes = sorted(chance.uniform(0, 0.95 * size_of(whole)) for _ in range(arguments.kills))
        for number, size in enumerate(sizes, 1):
            if number % 5 == 0:  # while it starts its server or recovers
                kill_once(command, out, 0, chance.uniform(0, 1.2))
            elif resumed := kill_once(command, out, size, chance.uniform(0, 0.02)):
                recoveries.append(resumed)
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

        expected = messages_in(whole)
        assert messages_in(out) == expected, "--out differs"
        stream, counts = asyncio.run(stored_in(broken, panel))
        assert stream == expected[-PanelSettings().keep_forecasts :], "the forecast stream differs"
        assert counts == asyncio.run(stored_in(unbroken, panel))[1], "the counts differ"

    print(f"{arguments.kills} kills: all {len(expected):,} forecasts equal the unbroken run's.")
    if recoveries:
        print(
            f"{len(recoveries)} recoveries, beyond imports: median "
            f"{statistics.median(recoveries):.2f} s, longest {max(recoveries):.2f} s."
        )


if __name__ == "__main__":
    main()
