"""From a path to the files that it stands for: itself, those of a folder or a pattern, or those in an archive."""

import bz2
import glob
import gzip
import io
import lzma
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO

from .source import Source, suggest_option

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_ENDINGS = {".csv", ".tsv", ".txt", ".dat", ".xls", ".xlsx", ".parquet", ".npy", ".gz", ".bz2", ".xz", ".zip"}


def strip_endings(path: Path) -> str:
    """The name without its endings: BRK.B for BRK.B.csv.gz."""
    inner = Path(path.stem)
    return inner.stem if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip") and _holds_data(inner) else path.stem


def _holds_data(path: Path) -> bool:
    return path.suffix.lower() in _ENDINGS and not path.name.lower().startswith((".", "~$", "readme", "license"))


def list_members(source: Source) -> list[tuple[Source, bytes]]:
    path = source.path
    try:
        if path.is_dir():
            paths = sorted(each for each in path.iterdir() if each.is_file() and _holds_data(each))
        elif not path.exists() and glob.has_magic(str(path)):
            paths = sorted(each for each in map(Path, glob.glob(str(path), recursive=True)) if each.is_file())
        else:
            paths = [path]
        if not paths:
            raise source.error("no file of a known format is there." if path.is_dir() else "no file matches this.")
        found = []
        for each in paths:
            with each.open("rb") as file:
                found += _unpack(part := replace(source, path=each), _read_within_limit(file, part))
    except OSError as error:
        raise source.error(f"cannot open the file: {error.strerror}.") from None
    return found


def _read_within_limit(file: IO[bytes] | io.BufferedIOBase, source: Source) -> bytes:
    if (
        len(content := file.read(int(source.max_megabytes * 1e6) + 1 if source.max_megabytes < 1e3 else -1))
        > source.max_megabytes * 1e6
    ):
        raise source.error(
            f"it is too large: the limit is {source.max_megabytes:g} MB. {suggest_option('max_megabytes')}"
        )
    return content


def _unpack(source: Source, content: bytes) -> list[tuple[Source, bytes]]:
    """Go by the content, as an ending often lies."""
    try:
        for magic, opener in _COMPRESSED.items():
            if content.startswith(magic):
                return [(source, _read_within_limit(opener(io.BytesIO(content)), source))]  # type: ignore[operator]
        if not content.startswith(b"PK\x03\x04"):
            return [(source, content)]
        archive = zipfile.ZipFile(io.BytesIO(content))
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a workbook
            return [(source, content)]
        parts = {
            name: replace(source, path=source.path / name)
            for name in sorted(archive.namelist())
            if _holds_data(Path(name))
        }
        found = [(part, _read_within_limit(archive.open(name), part)) for name, part in parts.items()]
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise source.error(f"it is compressed, but cannot be unpacked ({error}). Download it again.") from None
    if not found:
        raise source.error("the archive holds no file of a known format.")
    return found
