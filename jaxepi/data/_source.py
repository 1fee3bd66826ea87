"""The bytes of a file, unpacked and within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ._text import listing, quote

MAX_BYTES = 250_000_000

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook or one locked by a password",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
}


def load(source: Any) -> bytes | str:
    """The content of a path or an open file: text, the bytes of text, or the bytes of a workbook."""
    content = _read(source)
    if isinstance(content, str):
        return content
    try:
        content = _unpack(content)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"The file is damaged or locked ({error}). Download or save it again.") from error
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise ValueError(f"The file is {kind}. Save the table as .xlsx or CSV, or pass it as a DataFrame.")
    return content


def is_zip(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def _read(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        try:
            return _read_within_limit(source)
        except UnicodeDecodeError as error:
            raise ValueError(f"The open file is not {error.encoding} text. Pass its path instead.") from error
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path, an open file or a DataFrame, not {type(source).__name__}.")
    if isinstance(source, str) and re.match(r"\w{2,}://", source):
        raise ValueError(f"source={quote(source)} is an address. Download the file and pass its path.")
    if isinstance(source, str) and "\n" in source:
        raise ValueError("source holds several lines, so it is not a path. Wrap a table's text in io.StringIO.")
    path = Path(source).expanduser()
    if path.is_dir():
        raise ValueError(f"source={str(path)!r} is a folder. Pass the path of one file in it.")
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        return _read_within_limit(file)


def _unpack(content: bytes) -> bytes:
    for magic, opener in _STREAMS.items():
        if content.startswith(magic):
            with opener(io.BytesIO(content)) as file:
                content = _read_within_limit(file)
    if not is_zip(content):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            return content
        if "mimetype" in names:
            raise ValueError("The file is an OpenDocument file. Save the table as .xlsx or CSV.")
        if len(names) != 1:
            raise ValueError(f"The archive holds {listing(map(quote, names))}. Unpack it and pass one file.")
        content = archive.read(names[0])
    if is_zip(content):
        with zipfile.ZipFile(io.BytesIO(content)) as workbook:
            _check_size(sum(member.file_size for member in workbook.infolist()))
    return content


def _read_within_limit(file: Any) -> Any:
    content = file.read(MAX_BYTES + 1)
    _check_size(len(content))
    return content


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than {MAX_BYTES / 1e6:g} MB once unpacked, which is the limit. "
            "Cut it down to the rows and columns you need, with pandas.read_csv(chunksize=...) for example."
        )
