"""From a path to bytes, out of any archive, and from any usual encoding to UTF-8."""

import bz2
import codecs
import difflib
import gzip
import io
import logging
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from fwcli.core.errors import InputError, require, unknown
from fwcli.inputs import limits

logger = logging.getLogger("fwcli")

CHUNK = 1 << 22
# A file that unpacks to more than this is measured first, so a refusal costs no memory.
UNPACKED_ON_TRUST = 1 << 27
# Each compression's name, how its files begin, and how to open one.
COMPRESSIONS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", lambda file: pa.CompressedInputStream(file, "zstd")),
}
# What a desktop adds to an archive unasked.
LITTER = re.compile(r"(^|/)(__MACOSX/|\.DS_Store$|Thumbs\.db$|$)")
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: str) -> bytes:
    file = Path(os.path.expanduser(path))
    try:
        limits.check_bytes(path, file.stat().st_size)
        if file.is_file():
            return file.read_bytes()
        with file.open("rb") as stream:  # a pipe does not tell its size
            buffer = io.BytesIO()
            while chunk := stream.read(CHUNK):
                buffer.write(chunk)
                limits.check_bytes(path, buffer.tell())
            return buffer.getvalue()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. {_advice(file)}") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Give the path of a table in it.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def _advice(missing: Path) -> str:
    try:
        near = difflib.get_close_matches(missing.name, os.listdir(missing.parent), 1, 0.8)
    except OSError:
        near = []
    if near:
        return f"Did you mean {missing.with_name(near[0])}?"
    return "Check the path." if missing.is_absolute() else f"The path starts at {Path.cwd()}."


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and documents few of them."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust library's panic is no Exception
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"Cannot read {path} as {kind} ({cause}). Save it as CSV.") from None


def decompressed(path: str, data: bytes) -> bytes:
    """The content of compressed data; other data as it is."""
    for kind, (start, opened) in COMPRESSIONS.items():
        if re.match(start, data):
            try:
                return _content(path, opened, data)
            except InputError:
                raise
            except Exception as error:
                cause = f"a damaged {kind} file ({error})"
                raise InputError(f"{path} is {cause}. Copy it again.") from None
    return data


def _content(path: str, opened: Callable[[io.BytesIO], Any], data: bytes) -> bytes:
    with opened(io.BytesIO(data)) as stream:
        content = stream.read(UNPACKED_ON_TRUST)
        if (size := len(content)) < UNPACKED_ON_TRUST:
            return bytes(content)
        while chunk := stream.read(CHUNK):
            limits.check_bytes(path, size := size + len(chunk))
    with opened(io.BytesIO(data)) as stream:
        return bytes(stream.read(size))


def zip_members(path: str, data: bytes) -> list[str]:
    with reading(path, "an Excel workbook or a zip archive"):
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    limits.check_bytes(path, sum(member.file_size for member in members))
    return [member.filename for member in members if not LITTER.search(member.filename)]


def unzipped(path: str, data: bytes, member: str) -> bytes:
    with reading(path, "a zip archive"):
        return _content(path, lambda file: zipfile.ZipFile(file).open(member), data)


def chosen(path: str, kind: str, names: Sequence[str], sheet: str | None) -> str:
    """The one of a file's tables that problem.sheet gives, by its name or by counting from 1."""
    require(names, f"{path} is empty. Give a table with one observation in each row.")
    if sheet is None:
        require(
            len(names) == 1,
            f"{path} holds several {kind}s: {', '.join(names[:30])}. Set problem.sheet to one.",
        )
        return names[0]
    alike = [name for name in names if name.strip().casefold() == sheet.strip().casefold()]
    if alike:
        return sheet if sheet in alike else alike[0]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(f"{path}: {unknown(kind, sheet, names)}")


def to_utf8(path: str, data: bytes) -> bytes:
    """Text as UTF-8, with no byte-order mark and with lines that end in LF or CR LF."""
    wide = _wide_encoding(data)
    if wide:
        try:
            data = data.decode(wide).encode()
        except UnicodeError:
            raise InputError(f"{path} is not valid {wide} text. Save it as UTF-8.") from None
    require(
        b"\0" not in data,
        f"{path} holds NUL bytes, so it is damaged or is not a text table. "
        "Save it as CSV, .xlsx, .npy or Parquet.",
    )
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS ends files with Ctrl-Z
    if not (data.isascii() or _is_utf8(data)):
        logger.warning(
            "%s is not UTF-8, so it is read as Windows-1252. Numbers are not affected; "
            "if letters look wrong, save it as UTF-8.",
            path,
        )
        data = data.decode("cp1252", errors="replace").encode()
    if re.search(rb"\r[^\n]", data[: 1 << 16]):
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero byte beside each digit and Latin letter.
    even, odd = data[:4096:2], data[1:4096:2]
    if 2 * odd.count(0) > len(odd) and 10 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 10 * odd.count(0) < len(odd):
        return "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), CHUNK):
            decoder.decode(data[start : start + CHUNK], final=start + CHUNK >= len(data))
    except UnicodeDecodeError:
        return False
    return True
