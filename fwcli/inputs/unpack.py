"""From a path to bytes, and from bytes in any usual encoding to UTF-8."""

import codecs
import difflib
import gzip
import io
import logging
import os
import re
import zlib
from pathlib import Path

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits

logger = logging.getLogger("fwcli")

CHUNK = 1 << 22
# A gzip file that unpacks to more than this is measured first, so a refusal costs no memory.
UNPACKED_ON_TRUST = 1 << 27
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


def gunzip(path: str, data: bytes) -> bytes:
    """The content of gzip data; other data as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            content = stream.read(UNPACKED_ON_TRUST)
            if len(content) < UNPACKED_ON_TRUST:
                return content
            while stream.read(CHUNK):
                limits.check_bytes(path, stream.tell())
            size = stream.tell()
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None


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
