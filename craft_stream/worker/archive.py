"""Every committed forecast of a panel, once, in a JSON Lines file for each day.

The files are the only state. Whatever they lack after a kill or a failure of the disk is fetched
from Redis, and a line is added only if it comes after the file's last.
"""

import asyncio
import logging
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

from craft_stream.errors import InputError
from craft_stream.file_lock import open_alone
from craft_stream.protocol.encoding import seq_and_time
from craft_stream.store.connection import RedisAway
from craft_stream.store.reader import Reader, StoredForecast
from craft_stream.store.worker_report import WorkerReport

logger = logging.getLogger(__name__)

_FORECASTS_PER_READ = 16
_READS_PER_TURN = 8  # between two commits, which also renew the lease
_FINISH_SECONDS = 2.0
_BLOCK_BYTES = 2**16
_HEAD_BYTES = 512


def check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--archive: cannot write in {folder}: {error.strerror}") from None


class Archive:
    """The ``epoch`` is in each file's name, since ``seq`` starts again with a new one."""

    def __init__(
        self, folder: Path, panel: str, epoch: str, reader: Reader, report: WorkerReport
    ) -> None:
        self._folder = folder / panel
        self._panel = panel
        self._ending = f".{epoch}.jsonl"
        self._reader = reader
        self._report = report
        self._last_seq: int | None = None
        self._failure = ""
        self._writing = threading.Lock()
        """A cancelled ``update`` leaves its thread at work."""

    async def update(self, newest_seq: int, just_committed: Sequence[StoredForecast]) -> None:
        """Call after each write to Redis. A failure is logged, and never stops the panel."""
        try:
            if self._last_seq is None:
                self._last_seq = await asyncio.to_thread(self._find_last_seq)
            for _ in range(_READS_PER_TURN):
                if self._last_seq < newest_seq:
                    await self._add_next(self._last_seq, newest_seq, just_committed)
            failure = ""
        except (OSError, RedisAway) as error:
            failure = str(error)
        if failure and failure != self._failure:
            logger.error(
                "%s: cannot archive to %s: %s. Retrying.", self._panel, self._folder, failure
            )
        elif self._failure and not failure:
            logger.warning("%s: the archive is being written again.", self._panel)
        self._failure = failure
        self._report.archive_backlog = max(newest_seq - (self._last_seq or 0), 0)

    async def finish(self, newest_seq: int) -> None:
        """The last ``update`` may have been cancelled. What is left over, the next owner writes."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_FINISH_SECONDS):
                await self.update(newest_seq, ())

    async def _add_next(self, last: int, newest: int, at_hand: Sequence[StoredForecast]) -> None:
        if not at_hand or at_hand[0][0] != last + 1:
            at_hand = await self._reader.forecasts(self._panel, last, _FORECASTS_PER_READ)
        await asyncio.to_thread(self._write, at_hand)
        for seq in [seq for seq, _ in at_hand] or [newest + 1]:
            if seq > last + 1:
                logger.warning(
                    "%s: forecasts %d to %d are not in the archive, and Redis no longer has them.",
                    *(self._panel, last + 1, seq - 1),
                )
            last = seq
        self._last_seq = at_hand[-1][0] if at_hand else newest

    def _find_last_seq(self) -> int:
        for path in sorted(self._folder.glob(f"*{self._ending}"), reverse=True):
            with self._writing, open_alone(path, "a+b") as file:
                if seq := _cut_to_last_line(file):
                    return seq
        return 0

    def _write(self, forecasts: Sequence[StoredForecast]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        for day, of_day in groupby(forecasts, lambda one: seq_and_time(one[1])[1][:10]):
            with self._writing, open_alone(self._folder / f"{day}{self._ending}", "a+b") as file:
                # An owner that was paused may find that its successor has written these.
                last = _cut_to_last_line(file)
                file.writelines(payload + b"\n" for seq, payload in of_day if seq > last)


def _line_start(file: BinaryIO, before: int) -> int:
    """Just after the last line end that lies before that offset; 0 if there is none."""
    while before:
        start = max(before - _BLOCK_BYTES, 0)
        file.seek(start)
        if (found := file.read(before - start).rfind(b"\n")) >= 0:
            return start + found + 1
        before = start
    return 0


def _cut_to_last_line(file: BinaryIO) -> int:
    """Drop a line that a kill left unfinished. Returns the last one's ``seq``, or 0."""
    size = file.seek(0, 2)
    if (end := _line_start(file, size)) < size:
        file.truncate(end)
    if not end:
        return 0
    file.seek(_line_start(file, end - 1))
    try:
        return seq_and_time(file.read(_HEAD_BYTES))[0]
    except ValueError:
        raise OSError(f"the last line of {Path(file.name).name} is not a forecast") from None
