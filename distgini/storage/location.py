"""A path on this machine, on S3 or on GCS, behind one small interface."""

import io
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, cast

import pyarrow as pa

from distgini.core.errors import InputError, did_you_mean, one_line

_REMOTE_BUFFER_BYTES = 1 << 20
PARTIAL = ".partial-"  # starts the name of a file that is still being written
_GCS_RETRY_SECONDS = 15  # by itself it would try in silence for a quarter of an hour


def _s3_options(bucket: str, options: str) -> str:
    """Add the bucket's real region to the URI's options, since a wrong one in the environment would fail."""
    from pyarrow import fs

    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not region or "region=" in options:
        return options
    has_endpoint_variable = "AWS_ENDPOINT_URL" in os.environ or "AWS_ENDPOINT_URL_S3" in os.environ
    is_on_aws = "endpoint_override=" not in options and not has_endpoint_variable
    if is_on_aws:
        with suppress(OSError):
            region = fs.resolve_s3_region(bucket.removeprefix("anonymous@"))
    return f"{options}&region={region}"


@cache
def _filesystem(scheme: str, bucket: str, options: str) -> Any:
    from pyarrow import fs

    if scheme == "s3":
        options = _s3_options(bucket, options)
    elif "retry_limit_seconds=" not in options:
        options += f"&retry_limit_seconds={_GCS_RETRY_SECONDS}"
    try:
        return fs.FileSystem.from_uri(f"{scheme}://{bucket}?{options.lstrip('&')}")[0]
    except (OSError, ValueError) as error:
        raise InputError(f"{scheme}://{bucket}: cannot be reached ({one_line(error)}).") from error


class _RemoteReader(io.RawIOBase):
    """Keeps its own position, since GCS refuses a seek to the end, with which zip and HDF5 readers begin."""

    def __init__(self, file: pa.NativeFile) -> None:
        self._file, self._size, self._position = file, file.size(), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(origin + offset, 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(self._size - self._position, 0)
        size = left if size is None or size < 0 else min(size, left)
        content: bytes = self._file.read_at(size, self._position) if size else b""
        self._position += len(content)
        return content

    def readinto(self, target: Any) -> int:
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._file.close()
        super().close()


@dataclass(frozen=True, slots=True)
class Location:
    """A local path or an object store's URI."""

    path: str  # absolute, or bucket/key
    scheme: str = ""  # "s3" or "gs", or empty for a local path
    options: str = ""  # a URI's query, such as endpoint_override=…

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Location":
        """Read a local path, or a URI such as s3://bucket/key?endpoint_override=localhost:9000."""
        text = os.fspath(text).removeprefix("file://")
        uri = re.fullmatch(r"(?P<scheme>\w{2,})://(?P<path>.*?)(?:\?(?P<options>\w+=.*))?", text)
        if not uri:
            return cls(os.path.abspath(os.path.expanduser(text)))
        scheme = uri["scheme"].lower().replace("gcs", "gs")
        if scheme not in ("s3", "gs"):
            raise InputError(f"{scheme}:// is not supported. Use a local path, s3:// or gs://.")
        path = uri["path"].rstrip("/")
        bucket = path.split("/")[0]
        if "@" in bucket.removeprefix("anonymous@"):
            raise InputError("Keys in a URI would end up in logs. Put them in the environment instead.")
        return cls(path, scheme, uri["options"] or "")

    def __str__(self) -> str:
        if self.scheme:
            return f"{self.scheme}://{self.path}"
        return self.path.removeprefix(os.getcwd().rstrip("/") + "/")

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=posixpath.join(self.path, name))

    @property
    def uri(self) -> str:
        """The text that `parse` turns back into this location, from any working directory."""
        if not self.scheme:
            return self.path
        return f"{self}?{self.options}" if self.options else str(self)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Location":
        return replace(self, path=posixpath.dirname(self.path))

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.path)[1].lower()

    @property
    def remote(self) -> tuple[Any, str]:
        """The pyarrow file system of an object store, and this location's path in it."""
        bucket = self.path.split("/")[0]
        return _filesystem(self.scheme, bucket, self.options), self.path.removeprefix("anonymous@")

    def file(self) -> "File | None":
        """Return the file that is here now, or None if there is a folder or nothing."""
        if not self.scheme:
            return File.local(self, os.stat(self.path)) if os.path.isfile(self.path) else None
        filesystem, path = self.remote
        try:
            info = filesystem.get_file_info(path)
        except OSError as error:
            raise OSError(f"{self} cannot be reached: {error}") from error
        return File(self, info.size, str(info.mtime_ns)) if info.is_file else None

    def is_folder(self) -> bool:
        if not self.scheme:
            return os.path.isdir(self.path)
        filesystem, path = self.remote
        return bool(filesystem.get_file_info(path).type.name == "Directory")

    def exists(self) -> bool:
        return self.file() is not None or self.is_folder()

    def _remote_entries(self) -> list[tuple[str, Any]]:
        """Return everything below this location in an object store: its relative path, and its `FileInfo`."""
        from pyarrow.fs import FileSelector

        filesystem, path = self.remote
        entries = filesystem.get_file_info(FileSelector(path, allow_not_found=True, recursive=True))
        return [(info.path[len(path) + 1 :], info) for info in entries]

    def children(self) -> list[str]:
        """Return the sorted names of the files and folders directly inside, or none if this is no folder."""
        if self.scheme:
            # A flat listing of GCS leaves out the folders that have no marker object.
            names = {name.split("/")[0] for name, _ in self._remote_entries()}
            return sorted(names - {""})
        return sorted(os.listdir(self.path)) if self.is_folder() else []

    def suggest_sibling(self) -> str:
        """Return " Did you mean …?" for a name beside this one. It never lists below the parent folder."""
        if not self.scheme:
            return did_you_mean(self.name, self.parent.children())
        from pyarrow.fs import FileSelector

        with suppress(OSError):
            if self.parent.path:
                filesystem, path = self.parent.remote
                entries = filesystem.get_file_info(FileSelector(path, allow_not_found=True))
                return did_you_mean(self.name, [entry.base_name for entry in entries])
        return ""

    def walk(self) -> Iterator[tuple[str, "File"]]:
        """Yield every file below with its relative path. Links are followed, except back to an ancestor."""
        if self.scheme:
            for name, info in self._remote_entries():
                if info.is_file:
                    yield name, File(self / name, info.size, str(info.mtime_ns))
        elif self.is_folder():
            yield from _walk(self.path, "", frozenset())

    def open(self, buffered: bool = True) -> BinaryIO:
        """Open for reading.

        On an object store, a buffer turns gzip's and HDF5's small reads into few requests.
        """
        if not self.scheme:
            return open(self.path, "rb")
        filesystem, path = self.remote
        reader = _RemoteReader(filesystem.open_input_file(path))
        return cast(BinaryIO, io.BufferedReader(reader, _REMOTE_BUFFER_BYTES) if buffered else reader)

    def map(self) -> pa.NativeFile:
        """Open for Arrow, without copying where the file is local."""
        if not self.scheme:
            return pa.memory_map(self.path)
        filesystem, path = self.remote
        return filesystem.open_input_file(path)

    def read(self, max_bytes: int | None = None) -> bytes:
        with self.open(buffered=False) as stream:
            return stream.read(max_bytes)  # type: ignore[arg-type]

    def write(self, *pieces: Any) -> None:
        """Write the pieces atomically: readers see the old file or the whole new one, never a part."""
        if self.scheme:
            filesystem, path = self.remote
            with filesystem.open_output_stream(path, compression=None) as stream:
                stream.write(b"".join(pieces))
            return
        os.makedirs(self.parent.path, exist_ok=True)
        partial = Path(self.parent.path, PARTIAL + uuid.uuid4().hex)
        try:
            with partial.open("wb") as local:
                local.writelines(pieces)
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)

    def adopt(self, local: Path) -> None:
        """Move a finished local file here."""
        if self.scheme:
            filesystem, path = self.remote
            with local.open("rb") as source, filesystem.open_output_stream(path, compression=None) as target:
                shutil.copyfileobj(source, target, 1 << 22)
            local.unlink()
        else:
            os.makedirs(self.parent.path, exist_ok=True)
            local.replace(self.path)

    def move(self, target: "Location") -> None:
        """Move the file within one file system or bucket."""
        if not self.scheme:
            os.replace(self.path, target.path)
        elif self != target:
            filesystem, path = self.remote
            _, target_path = target.remote
            filesystem.move(path, target_path)

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            if self.scheme:
                filesystem, path = self.remote
                filesystem.delete_file(path)
            else:
                os.unlink(self.path)

    def delete_tree(self) -> None:
        if not self.scheme:
            shutil.rmtree(self.path, ignore_errors=True)
        elif self.is_folder():
            filesystem, path = self.remote
            with suppress(FileNotFoundError):  # GCS has deleted the content, and then found no marker
                filesystem.delete_dir(path)


@dataclass(frozen=True, slots=True)
class File:
    """A file as it was when first seen. Any write changes `stamp`, even one that forges the mtime."""

    location: Location
    size: int
    stamp: str  # "mtime:ctime" in nanoseconds, or the mtime alone in an object store

    @classmethod
    def local(cls, location: Location, status: os.stat_result) -> "File":
        return cls(location, status.st_size, f"{status.st_mtime_ns}:{status.st_ctime_ns}")

    def __str__(self) -> str:
        return str(self.location)

    def read(self, max_bytes: int) -> bytes:
        """Read at most `max_bytes` from the start of the file."""
        if not self.location.scheme:
            return self.location.read(min(self.size, max_bytes))
        filesystem, path = self.location.remote
        with filesystem.open_input_stream(path, compression=None) as stream:
            return bytes(stream.read(min(self.size, max_bytes)))

    @property
    def modified(self) -> int:
        """The modification time, in nanoseconds since 1970."""
        return int(self.stamp.partition(":")[0])

    def was_only_touched(self, now: "File | None") -> bool:
        """Return whether the size and mtime are unchanged, as after chown or a forged mtime."""
        return now is not None and (now.size, now.modified) == (self.size, self.modified)


def user_cache() -> Path:
    """Return the folder for what distgini keeps between runs, such as downloads."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "distgini")


def _walk(folder: str, prefix: str, ancestors: frozenset[str]) -> Iterator[tuple[str, File]]:
    """Yield the files below a local folder. `ancestors` are the real paths of the folders above it."""
    real = os.path.realpath(folder)
    if real in ancestors:
        return
    with os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                if entry.is_dir():
                    yield from _walk(entry.path, f"{prefix}{entry.name}/", ancestors | {real})
                elif entry.is_file():
                    yield prefix + entry.name, File.local(Location(entry.path), entry.stat())
