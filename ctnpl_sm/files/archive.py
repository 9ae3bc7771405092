"""The file: a zip of .npy arrays, one of which holds a JSON header. Nothing in it is pickled."""

import hashlib
import json
import os
import shutil
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ctnpl_sm._limits import MAX_HEADER_BYTES
from ctnpl_sm._runtime import check_memory
from ctnpl_sm._typing import Array
from ctnpl_sm.exceptions import listing

File: TypeAlias = str | os.PathLike[str] | IO[bytes]
_FORMAT = "ctnpl_sm results"
# A name like these invites statsmodels' load, which unpickles. A zip may start with any bytes, so such a file starts
# with `_ADVICE`. Pickle reads that as a reference to an attribute of this package, and its error quotes the advice.
_PICKLE_SUFFIXES = (".pkl", ".pickle", ".p")
_ADVICE = b"cctnpl_sm\nthis file is not a pickle: open it with ctnpl_sm.load\n"


def _checksum(array: Array) -> str:
    """Hash an array's type, shape and values. The zip's own checksums would not notice a member that is swapped."""
    return hashlib.sha256(f"{array.dtype.str}{array.shape}".encode() + array.tobytes()).hexdigest()[:16]


def _pack(stream: IO[bytes], header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write the header, with a checksum of each array, and then the arrays, as a zip."""
    checksums = {name: _checksum(array) for name, array in arrays.items()}
    full_header = {"format": _FORMAT, "members": checksums} | header
    text = np.frombuffer(json.dumps(full_header).encode(), dtype=np.uint8)
    if len(text) > MAX_HEADER_BYTES - 1024:  # the reader's limit also counts the .npy file's own header
        raise ValueError(
            f"The names and ids take {len(text):,} bytes; the limit is {MAX_HEADER_BYTES:,}. Shorten them."
        )
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in ({"header": text} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _check_replaceable(path: Path, file: str | os.PathLike[str]) -> None:
    """Refuse to replace a file that is read-only, or that holds anything but saved results."""
    if not path.stat().st_mode & stat.S_IWUSR or not os.access(path, os.W_OK):
        raise PermissionError(f"{file} is read-only, and was left as it is. Save under another name.")
    if not path.stat().st_size:
        return
    with (
        suppress(zipfile.BadZipFile, KeyError, zlib.error),
        zipfile.ZipFile(path) as archive,
        archive.open("header.npy") as header,
    ):
        if json.dumps(_FORMAT).encode() in header.read(1024):
            return
    raise FileExistsError(
        f"{file} exists and does not hold saved results, so it was left as it is. Save under another name, or "
        "delete it first."
    )


def write(file: File, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write an archive. A path is replaced only by a file that is whole and on disk."""
    if not isinstance(file, str | os.PathLike):
        _pack(file, header, arrays)
        return
    path = Path(file).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {file}: the folder {path.parent} does not exist. Create it first.")
    if path.is_file():
        _check_replaceable(path, file)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(_ADVICE if path.suffix.lower() in _PICKLE_SUFFIXES else b"")
            _pack(stream, header, arrays)
            stream.flush()
            os.fsync(stream.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:  # it would name the draft, which the user never sees
        raise type(error)(
            error.errno, f"Cannot save the results ({error.strerror or error})", os.fspath(file)
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def refusing_damage(file: File) -> Iterator[None]:
    """Turn whatever a damaged file causes into one clear error."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # a flipped bit can ask for any compression, any offset or any amount of memory
        raise ValueError(
            f"{file} is damaged, or was not written by results.save ({type(error).__name__}: {error}). Use another "
            "copy, or fit again. A pickle must be opened with pickle."
        ) from error


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also checks the zip's checksum
            raise ValueError(f"{name} is longer than its array")
    return array


def read(file: File) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read an archive's header and arrays, and check each against the zip's checksum and the header's.

    A zip declares each member's size, so one that is too large is refused before any of it is unpacked.
    """
    source = Path(file).expanduser() if isinstance(file, str | os.PathLike) else file
    with zipfile.ZipFile(source) as archive:
        size = archive.getinfo("header.npy").file_size
        if size > MAX_HEADER_BYTES:
            raise ValueError(f"its header has {size:,} bytes, and the limit is {MAX_HEADER_BYTES:,}")
        unpacked = sum(member.file_size for member in archive.infolist())
        check_memory(1.5 * unpacked, "Its arrays", "Open it on a larger machine.", MemoryError)
        header = json.loads(_member(archive, "header.npy").tobytes())
        if header["format"] != _FORMAT:
            raise ValueError("its header names another format")
        names = [name.removesuffix(".npy") for name in archive.namelist() if name != "header.npy"]
        strays = set(names) - set(header.get("members", names))
        if strays:
            raise ValueError(f"{listing(sorted(strays))} is missing or changed")
        arrays = {name: _member(archive, f"{name}.npy") for name in names}

    checksums = {name: _checksum(array) for name, array in arrays.items()}
    expected = header.get("members", checksums)  # a header that lists no checksums passes
    wrong = {name for name, _ in set(checksums.items()) ^ set(expected.items())}
    if wrong:
        raise ValueError(f"{listing(sorted(wrong))} is missing or changed")
    return header, arrays
