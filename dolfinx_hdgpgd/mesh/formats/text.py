"""Text files, however they were saved."""

import codecs
import gzip
import zlib
from pathlib import Path
from xml.etree import ElementTree

from dolfinx_hdgpgd.core.errors import HDGPGDError

MOST_BYTES = 4 * 2**30


def decode(data: bytes) -> str:
    """Text with plain line ends. Bytes of a legacy code page pass as surrogates."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding, data = "utf-16", data[: len(data) // 2 * 2]
    text = data.decode(encoding, "replace" if encoding == "utf-16" else "surrogateescape")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_utf8(data: bytes, path: Path, first_line: int) -> None:
    """Refuse bytes of a legacy code page, which has to be guessed."""
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = first_line + data.count(b"\n", 0, error.start)
        raise HDGPGDError(f"{path}, line {line}: a name is not UTF-8. Save it as UTF-8.") from None


def read_xml(path: Path, what: str) -> ElementTree.Element:
    """The root of an XML file, which may be compressed with gzip."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            data = file.read(MOST_BYTES) if path.suffix.lower() == ".gz" else file.read()
        try:
            return ElementTree.fromstring(data)
        except ElementTree.ParseError:  # an editor has changed the encoding, but not its name
            return ElementTree.fromstring(decode(data).strip().encode(errors="replace").decode())
    except (ElementTree.ParseError, EOFError, zlib.error) as error:
        raise HDGPGDError(f"{path} is cut off, or is not {what}: {error}.") from None
