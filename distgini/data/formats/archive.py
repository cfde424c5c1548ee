"""Zip and tar archives of images or documents, read in place. That includes WebDataset's shards."""

import posixpath
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from distgini.core import limits
from distgini.core.errors import InputError
from distgini.data.arrays import ENCODED, Array, LoadedArray
from distgini.data.formats.suffixes import IMAGE_SUFFIXES, is_hidden
from distgini.data.streams import READER_LOCK, Stream, cached_reader
from distgini.storage.location import File

_MAX_LABEL_BYTES = 1024


@dataclass(frozen=True, slots=True)
class _Member:
    name: str
    size: int  # unpacked
    offset: int = 0  # in a tar archive, once that is decompressed
    label: str = ""  # the content of a .cls file


def _is_zip(file: File) -> bool:
    return file.location.read(2) == b"PK"


def recognises(file: File) -> bool:
    """Return whether a file is a tar archive, or a zip archive other than NumPy's and PyTorch's."""
    if not _is_zip(file):
        header = _tar_stream(file).read(0, 262, exactly=False).tobytes()
        return header[257:] == b"ustar"  # tar's signature
    with file.location.open() as raw:
        names = zipfile.ZipFile(raw).namelist()
    return bool(names) and not any(name.endswith((".npy", "/data.pkl")) for name in names)


def _tar_stream(file: File) -> Stream:
    return Stream(file, "gzip" if file.location.read(2) == b"\x1f\x8b" else "")


def _zip_members(file: File) -> Iterator[_Member]:
    with file.location.open() as raw:
        for entry in zipfile.ZipFile(raw).infolist():
            yield _Member(entry.filename, entry.file_size)


def _tar_members(file: File) -> Iterator[_Member]:
    """Yield a tar archive's regular files. WebDataset keeps each row's label in a .cls file."""
    mode: Literal["r:gz", "r:"] = "r:gz" if _tar_stream(file).packing else "r:"
    with file.location.open() as raw, tarfile.open(fileobj=raw, mode=mode) as archive:
        for entry in archive:
            limits.check(f"{file}: {entry.name}", entry.size, limits.ROW_BYTES, "unpacked bytes")
            if not entry.isreg() or entry.issparse():  # a link could point anywhere
                continue
            content = archive.extractfile(entry) if entry.name.endswith(".cls") else None
            label = content.read(_MAX_LABEL_BYTES).decode(errors="replace").strip() if content else ""
            yield _Member(entry.name, entry.size, entry.offset_data, label)


def _list_rows(file: File) -> list[_Member]:
    """Return the archive's images or, if it has none, its .txt documents, each with its label."""
    members = []
    all_members = _zip_members(file) if _is_zip(file) else _tar_members(file)
    for count, member in enumerate(all_members, 1):
        limits.check(file, count, limits.ARCHIVE_MEMBERS, "members", "Split it into several archives.")
        if not is_hidden(posixpath.normpath(member.name).split("/")):
            members.append(member)
    labels = {posixpath.splitext(member.name)[0]: member.label for member in members if member.label}
    rows = [member for member in members if member.name.lower().endswith(IMAGE_SUFFIXES)]
    rows = rows or [member for member in members if member.name.lower().endswith(".txt")]
    if not rows:
        raise InputError(
            f"{file}: is an archive with no images, .txt documents or NumPy arrays. "
            "Unpack it, and pass what it holds."
        )
    largest = max(rows, key=lambda member: member.size)
    limits.check(f"{file}: {largest.name}", largest.size, limits.ROW_BYTES, "unpacked bytes")
    if _is_zip(file):  # a tar archive is read in its own order, since a compressed one cannot seek
        rows.sort(key=lambda member: member.name)
    return [
        _Member(row.name, row.size, row.offset, labels.get(posixpath.splitext(row.name)[0], ""))
        for row in rows
    ]


def _rows(file: File) -> list[_Member]:
    return cached_reader((file, "members"), lambda: _list_rows(file))


@dataclass(frozen=True)
class ArchiveRows:
    """The bytes of each member. One that cannot be unpacked reads as a string that gives the reason."""

    file: File
    shape: tuple[int, ...]
    row_bytes: int  # of the largest member, so that a chunk's size is bounded
    dtype: np.dtype = ENCODED

    def _read_zip_member(self, member: _Member) -> bytes | str:
        archive = cached_reader((self.file, "zip"), lambda: zipfile.ZipFile(self.file.location.open()))
        try:
            with READER_LOCK, archive.open(member.name) as stream:
                return stream.read(member.size)
        except (zipfile.BadZipFile, RuntimeError, NotImplementedError, EOFError) as error:
            return f"cannot be unpacked: {error}"

    def read(self, start: int, stop: int) -> np.ndarray:
        members = _rows(self.file)[start:stop]
        if _is_zip(self.file):
            return np.array([self._read_zip_member(member) for member in members], object)
        stream = _tar_stream(self.file)
        return np.array([stream.read(member.offset, member.size).tobytes() for member in members], object)


def _names(file: File) -> np.ndarray:
    return np.array([posixpath.normpath(member.name) for member in _rows(file)], object)


def _labels(file: File) -> np.ndarray:
    return np.array([member.label for member in _rows(file)], object)


def open_archive(file: File, _trust: bool) -> dict[str, Array]:
    members = _rows(file)
    shape = (len(members),)
    kind = "text" if members[0].name.lower().endswith(".txt") else "image"
    arrays: dict[str, Array] = {
        "path": LoadedArray(shape, np.dtype(object), _names, (file,)),
        kind: ArchiveRows(file, shape, max(1, *(member.size for member in members))),
    }
    if any(member.label for member in members):
        arrays["label"] = LoadedArray(shape, np.dtype(object), _labels, (file,))
    return arrays
