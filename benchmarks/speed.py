"""craft-stream beside arch, taking turns so that both meet the same machine.

    python benchmarks/speed.py [standard] [wide] [wider] [--release CHECKOUT]

standard: 10 symbols, 10 horizons, 2,000 origins, 11 quantiles, the default preset. At each bar the
peer appends a return to each symbol's fitted GJR-GARCH, makes a 2,000-path bootstrap forecast and
takes its quantiles. A step is a median, so it leaves refits out. A whole replay includes refits,
JSON and Redis. With --release, a checkout of release 0.1.0 takes its turns too.

wide: 500 symbols, and 10 portfolios that each hold them all. wider: 2,000 symbols.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from speed_contestant import portfolio_weights, seconds
from speed_peer import Peer, PortfolioPeer

# isort: split
import numpy as np

HERE = Path(__file__).resolve().parent
ROUNDS, BARS_A_ROUND, PEER_BARS_A_ROUND = 12, 250, 5
WIDE_ROUNDS, WIDE_BARS_A_ROUND = 5, 9
WIDE, WIDER = 500, 2000


class Contestant:
    """A job of speed_contestant.py, on the code of a checkout."""

    def __init__(self, stack: ExitStack, checkout: Path, *job: object) -> None:
        folders = (checkout, checkout / "connectors", checkout / "benchmarks")
        self._process = stack.enter_context(
            subprocess.Popen(
                [sys.executable, "-P", HERE / "speed_contestant.py", *map(str, job)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))},
            )
        )

    def read(self) -> Any:
        """The first answer comes once its library is full."""
        if not (line := self._process.stdout.readline()):
            raise SystemExit("a contestant has stopped")
        return json.loads(line)

    def ask(self, job: str, count: int = 0) -> float:
        print(job, count, file=self._process.stdin, flush=True)
        return self.read()


def in_turns(rounds: int, jobs: dict[str, Callable[[], float]]) -> dict[str, np.ndarray]:
    times = np.array([[job() for job in jobs.values()] for _ in range(rounds)])
    return dict(zip(jobs, times.T, strict=True))


def show(name: str, times: np.ndarray, ratios: np.ndarray | None = None, meaning: str = "") -> None:
    line = f"{name:42} {1000 * np.median(times):8.2f} ms"
    if ratios is not None:
        least, median, most = np.percentile(ratios, [0, 50, 100])
        line += f" {median:6.1f}× {meaning} (rounds: {least:.1f} to {most:.1f})"
    print(line, flush=True)


def standard(stack: ExitStack, release: Path | None) -> None:
    checkouts = {"": HERE.parent} | ({"release: ": release.resolve()} if release else {})
    jobs: dict[str, Callable[[], float]] = {}
    replays, started = {}, []
    for label, checkout in checkouts.items():
        steps = Contestant(stack, checkout, "standard_steps")
        replays[label] = replay = Contestant(stack, checkout, "standard_replay")
        started += [steps, replay]
        jobs[f"{label}step"] = partial(steps.ask, "step", BARS_A_ROUND)
        jobs[f"{label}step with message()"] = partial(steps.ask, "message", BARS_A_ROUND)
        jobs[f"{label}whole replay, per bar"] = partial(replay.ask, "play", BARS_A_ROUND)
    peer = Peer()
    jobs["peer"] = lambda: np.median([seconds(peer.step) for _ in range(PEER_BARS_A_ROUND)])
    for contestant in started:
        contestant.read()
    times = in_turns(ROUNDS, jobs)
    show("peer, per bar", theirs := times.pop("peer"))
    for name, ours in times.items():
        show(name, ours, theirs / ours, "faster")
    for label, replay in replays.items():
        print(f"{label + 'peak memory of the replay':42} {replay.ask('memory'):8.0f} MB")


def width(stack: ExitStack, parts: list[str]) -> None:
    base = Contestant(stack, HERE.parent, "standard_steps")
    jobs = {"standard": partial(base.ask, "step", BARS_A_ROUND)}
    if "wider" in parts:
        wider = Contestant(stack, HERE.parent, "wide_steps", WIDER)
        jobs["wider"] = partial(wider.ask, "step", WIDE_BARS_A_ROUND)
    wide = Contestant(stack, HERE.parent, "wide_replay", WIDE)
    for name in ("step", "portfolio", "portfolios"):
        jobs[name] = partial(wide.ask, name, WIDE_BARS_A_ROUND)
    jobs["peer"] = partial(seconds, PortfolioPeer(portfolio_weights(WIDE)).step)
    base.read()
    held = wide.read()
    wider_held = wider.read() if "wider" in parts else None
    times = in_turns(WIDE_ROUNDS, jobs)
    step, together, one = times["step"], times["portfolios"], times["portfolio"] - times["step"]
    show("500 symbols, 10 portfolios: peer", times["peer"])
    show("500 symbols, 10 portfolios: with message()", together, times["peer"] / together, "faster")
    show("500 symbols: step", step, step / times["standard"], "the standard step")
    show("500 symbols: one portfolio()", one, one / step, "their step")
    print(f"500 symbols: a replay peaks at {held['memory']:.0f} MB; Redis {held['redis']:.0f} MB")
    if wider_held:
        show("2,000 symbols: step", times["wider"], times["wider"] / step, "that of 500")
        print(f"2,000 symbols: the engine peaks at {wider_held['memory']:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["standard", "wide", "wider"], metavar="PART")
    parser.add_argument("--release", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    if unknown := set(options.parts) - {"standard", "wide", "wider"}:
        parser.error(f"there is no part {min(unknown)!r}; choose standard, wide or wider")
    if "standard" in options.parts:
        with ExitStack() as stack:
            standard(stack, options.release)
    if {"wide", "wider"} & set(options.parts):
        with ExitStack() as stack:
            width(stack, options.parts)


if __name__ == "__main__":
    main()
