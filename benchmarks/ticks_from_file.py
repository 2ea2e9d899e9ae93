"""Ticks from a file into bars: speed beside pandas, and memory as the file grows.

python benchmarks/ticks_from_file.py [--ticks N] [FILE...]

With no files, simulated trades are written as a gzipped CSV, and again at ten times the length.
Files must have the columns time, symbol, price and size. Each figure comes from a process of its
own, and the time is the best of three runs after imports and compilation.
"""

import argparse
import gzip
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

BAR = "10s"
SYMBOLS = 10


def write_days(path: Path, ticks_per_day: int, days: int) -> None:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    milliseconds = np.sort(rng.integers(0, 23_400_000, ticks_per_day))
    symbols = rng.integers(0, SYMBOLS, ticks_per_day)
    walk = np.exp(rng.normal(0, 1e-5, ticks_per_day).cumsum())
    stamps = np.datetime64("2024-01-01T14:30") + milliseconds.astype("timedelta64[ms]")
    trades = {
        "time": np.datetime_as_string(stamps, timezone="UTC"),
        "symbol": np.char.add("S", symbols.astype(str)),
        "price": (50 * (symbols + 1) * walk).round(2),
        "size": rng.integers(1, 1000, ticks_per_day),
    }
    header, rows = pd.DataFrame(trades).to_csv(index=False).split("\n", 1)
    with gzip.open(path, "wt", compresslevel=3) as file:
        print(header, file=file)
        for day in range(1, days + 1):
            file.write(rows.replace("2024-01-01", f"2024-01-{day:02}"))


def with_craft(paths: list[Path]) -> int:
    from craft_stream.files.history import read_history

    history = read_history(paths, bar=BAR)
    for _ in history:
        pass
    return history.ticks


def with_pandas(paths: list[Path]) -> int:
    """The same closes, highs, lows and volumes, with no screening of bad prints."""
    import pandas as pd

    trades = pd.concat(pd.read_csv(path, engine="pyarrow") for path in paths)
    bars = trades.groupby([trades["time"].dt.floor(BAR), "symbol"])
    bars.agg({"price": ["last", "max", "min"], "size": "sum"}).unstack()
    return len(trades)


def measure(read: Callable[[list[Path]], int], paths: list[Path]) -> tuple[int, float, float]:
    """Ticks, ticks a second, and the process's peak memory in MB."""
    best = float("inf")
    for _ in range(3):
        started = time.perf_counter()
        ticks = read(paths)
        best = min(best, time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return ticks, ticks / best, peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compare(paths: list[Path]) -> None:
    ticks, ours, our_memory = in_new_process(measure, with_craft, paths)
    _, peer, peer_memory = in_new_process(measure, with_pandas, paths)
    print(
        f"{ticks:>11,} ticks: craft-stream {ours / 1e6:.2f} M/s in {our_memory:.0f} MB, "
        f"pandas {peer / 1e6:.2f} M/s in {peer_memory:.0f} MB, speed ratio {ours / peer:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--ticks", type=int, default=600_000, help="simulated ticks in a day")
    arguments = parser.parse_args()
    if arguments.files:
        compare(arguments.files)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trades.csv.gz"
        for days in (1, 10):
            in_new_process(write_days, path, arguments.ticks, days)
            compare([path])


if __name__ == "__main__":
    main()
