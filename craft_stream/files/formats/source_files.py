"""Finding the files that paths stand for, and unpacking them."""

import bz2
import glob
import lzma
import os
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from isal import igzip, isal_zlib

from craft_stream.errors import InputError
from craft_stream.files import size_limits as limits
from craft_stream.files.size_limits import MIB

PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".prn", ".json", ".jsonl", ".ndjson"),
    *(".parquet", ".pq", ".feather", ".arrow", ".arrows", ".ipc", ".xlsx", ".xlsm", ".xls"),
)
_NOT_DATA = ("readme", "license", "licence", "notice", "manifest", "metadata", "condition.json")
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE: tuple[Any, ...] = (
    *(OSError, EOFError, NotImplementedError),
    *(zlib.error, isal_zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


def _open_zstd(packed: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(packed, "zstd")


_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": igzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstd,
}


@dataclass(eq=False)
class Source:
    """One file, or one member of an archive. It can be opened many times."""

    name: str
    path: PurePath | None
    """What a symbol may be named after; None for a pipe."""
    packed_size: int
    open_packed: Callable[[], IO[bytes]]
    volumes_of: "Source | None" = None
    share_read: float = 0.0

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._open_both() as (_, stream):
            yield stream

    def chunks(self, size: int = MIB) -> Iterator[bytes]:
        """The unpacked bytes."""
        total = 0
        with self._open_both() as (packed, stream):
            while chunk := stream.read(size):
                total += len(chunk)
                consumed = min(packed.tell(), self.packed_size)
                check_unpacked_size(self.name, total, consumed)
                self.share_read = consumed / max(self.packed_size, 1)
                yield chunk

    def start(self) -> bytes:
        with self.open() as stream:
            return stream.read(4096)

    @contextmanager
    def _open_both(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        with _reading(self.name), self.open_packed() as packed:
            magic = packed.read(6)
            packed.seek(0)
            unpackers = [unpack for mark, unpack in _UNPACKERS.items() if magic.startswith(mark)]
            yield packed, unpackers[0](packed) if unpackers else packed


def check_unpacked_size(name: str, unpacked: int, packed: int) -> None:
    if unpacked > max(limits.PACKING_RATIO_FROM, limits.MAX_PACKING_RATIO * packed):
        raise InputError(
            f"{name}: unpacks to over {limits.MAX_PACKING_RATIO} times its size, which is the "
            "limit; if it is really market data, unpack it first"
        )
    if unpacked > limits.MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: over the limit of {limits.MAX_UNPACKED_BYTES >> 30} GiB a file")


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"damaged or cut short ({one_line(error)})"
        raise InputError(f"{name}: {cause}") from None


def find_sources(paths: Sequence[str | Path], stack: ExitStack, notes: list[str]) -> list[Source]:
    """Every file meant by ``paths``, once each, with volume files after their prices."""
    files: dict[str, Path] = {}
    for given in paths:
        for path in _expand(str(given), notes):
            for member in (path, *filter(os.path.isfile, [_volume_path(path)])):
                files.setdefault(os.path.realpath(member), Path(member))
    sources: list[Source] = []
    for path in files.values():
        with _reading(str(path)):
            sources += _members(_file_source(path, stack), stack, notes)
        if len(sources) > limits.MAX_FILES:
            raise InputError(f"more than {limits.MAX_FILES:,} files, which is the limit")
    if not sources:
        raise InputError("no input files were named")
    owners = {_volume_path(source.path): source for source in sources if source.path}
    for source in sources:
        source.volumes_of = owners.get(source.path) if source.path else None
    return sorted(sources, key=lambda source: source.volumes_of is not None)


def bare_name(path: PurePath) -> str:
    """The file's name without the suffixes that give its format."""
    while path.suffix.lower() in PACKED_SUFFIXES + TABLE_SUFFIXES:
        path = PurePath(path.stem)
    return path.name


def _volume_path(path: PurePath) -> PurePath:
    bare = bare_name(path)
    return path.parent / f"{bare}.volume{path.name[len(bare) :]}"


def _is_data(path: PurePath) -> bool:
    known = path.suffix.lower() in PACKED_SUFFIXES + TABLE_SUFFIXES
    return known and not path.name.lower().startswith(_NOT_DATA)


def _choose(name: str, inside: list[PurePath], notes: list[str]) -> list[PurePath]:
    """The files of a folder or archive that hold data."""
    hidden = (".", "~$", "__MACOSX")
    inside = [path for path in inside if not any(part.startswith(hidden) for part in path.parts)]
    if len(inside) == 1:
        return inside
    if skipped := [str(path) for path in inside if not _is_data(path)]:
        notes.append(f"{name}: passed over {len(skipped)} other files, such as {skipped[0]}")
    if not (chosen := sorted(filter(_is_data, inside))):
        raise InputError(f"{name}: holds no data files")
    return chosen


def _expand(given: str, notes: list[str]) -> list[Path]:
    path = Path(os.path.expanduser(given))
    if os.path.isdir(path):
        inside = [PurePath(file.relative_to(path)) for file in path.rglob("*") if file.is_file()]
        return [path / member for member in _choose(given, inside, notes)]
    if given == "-" or os.path.exists(path):
        return [path]
    if matches := sorted(filter(os.path.isfile, glob.glob(str(path)))):
        return [Path(match) for match in matches]
    raise InputError(f"{given}: no such file or folder")


def _file_source(path: Path, stack: ExitStack) -> Source:
    if str(path) != "-" and path.is_file():
        return Source(str(path), path.absolute(), path.stat().st_size, lambda: path.open("rb"))
    # A pipe can be read only once, and the layout is settled before the rows are read.
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="craft-"))) / "input"
    is_stdin = str(path) == "-"
    if not is_stdin and not path.is_fifo():
        raise InputError(f"{path}: not a file, a folder or a pipe")
    with copy.open("wb") as out:
        pipe = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
        shutil.copyfileobj(pipe, out)
    name = "standard input" if is_stdin else str(path)
    return Source(name, None, copy.stat().st_size, lambda: copy.open("rb"))


def _members(source: Source, stack: ExitStack, notes: list[str]) -> list[Source]:
    with source.open_packed() as file:
        if file.read(4) not in _ZIP_MAGIC:
            return [source]
    archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(source.open_packed())))
    entries = {PurePath(entry.filename): entry for entry in archive.infolist()}
    if PurePath("xl/workbook.xml") in entries:
        return [source]
    if entries.keys() & {PurePath("content.xml"), PurePath("[Content_Types].xml")}:
        raise InputError(f"{source.name}: not a kind of document that is read; save it as xlsx")
    members = []
    folder = PurePath(bare_name(source.path)) if source.path else PurePath()
    files = [path for path, entry in entries.items() if not entry.is_dir()]
    for path in _choose(source.name, files, notes):
        entry = entries[path]
        name = f"{source.name}/{path}"
        if entry.flag_bits & 1:
            raise InputError(f"{name}: is encrypted")
        check_unpacked_size(name, entry.file_size, entry.compress_size)
        members.append(Source(name, folder / path, entry.file_size, partial(archive.open, entry)))
    return members
