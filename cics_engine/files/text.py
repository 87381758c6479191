"""From a file's bytes to its text: size limits, gzip and encodings."""

import codecs
import gzip
import io
import logging
import re
import shlex
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from charset_normalizer import from_bytes
from pydantic.alias_generators import to_camel

from cics_engine.errors import InputError

MIB = 2**20
MOST_FILE_BYTES = 256 * MIB
# The operator parses these itself, and a table takes some twenty times its size in memory.
MOST_CONFIG_MAP_BYTES = 4 * MIB
_MOST_EMPTY_LINES = 1_000_000
# No row with a time and a value is shorter.
_LEAST_LINE_LENGTH = 10
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF file",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "cp949", "gb18030", "big5"]
_UNDECODED = re.compile("[\udc80-\udcff]")

notes = logging.getLogger("cics_engine.files")
"""Is warned of every assumption that a reader makes and every row that it leaves out, and informed of what it read."""


@dataclass(frozen=True)
class NamedBytes:
    """A file that is not on disk: a ConfigMap's value."""

    name: str
    content: bytes


Source = Path | NamedBytes


def name_of(source: Source) -> str:
    return source.name if isinstance(source, NamedBytes) else str(source)


def flag_of(option: str) -> str:
    # A plain --time-zone would be taken for the zone in which the planned day begins.
    return "--file-time-zone" if option == "time_zone" else "--" + option.replace("_", "-")


def argument(text: str) -> str:
    """A title or a cell as a shell takes it, without what could disturb a terminal."""
    return shlex.quote("".join(filter(str.isprintable, text[:256])))


def remedy(source: Source, option: str, *values: str) -> str:
    """How to set a read option: by a flag for a file, by a field for a ConfigMap."""
    if isinstance(source, NamedBytes):
        return f"set {to_camel(option)} to {' or '.join(values)}"
    return "pass " + " or ".join(f"{flag_of(option)} {value}" for value in values)


@contextmanager
def memory_for(source: Source) -> Iterator[None]:
    """Turns a lack of memory into an error that names the file."""
    try:
        yield
    except MemoryError as error:
        # The frames hold what filled the memory.
        error.__traceback__ = None
        raise InputError(name_of(source), "memory ran out; use a shorter period, or a machine with more") from None


def read_text(source: Source, encoding: str | None = None, most_bytes: int = MOST_FILE_BYTES) -> str:
    """The text with every line ended by a line feed alone."""
    most_bytes = min(most_bytes, MOST_CONFIG_MAP_BYTES) if isinstance(source, NamedBytes) else most_bytes
    try:
        text = _decode(source, _read_bytes(source, most_bytes), encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(name_of(source), f"cannot be decoded: {error}") from None
    # Files joined with `cat` have a byte-order mark in the middle, and fixed-width exports pad with NULs.
    text = text.replace("\ufeff", "").replace("\0", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if not text or text.isspace():
        raise InputError(name_of(source), "the file is empty")
    return text


def read_rows(source: Source, encoding: str | None = None) -> str:
    """The text of a table, without the empty rows that a spreadsheet leaves at its end."""
    text = read_text(source, encoding)
    end = text.find("\n", len(text.rstrip("\n ,;\t|")))
    text = text[: end + 1] if end > 0 else text
    # Each line costs memory, however little is on it.
    if (lines := text.count("\n")) > _MOST_EMPTY_LINES + len(text) // _LEAST_LINE_LENGTH:
        raise InputError(name_of(source), f"over a million of its {lines:,} lines are all but empty; remove those")
    return text


def _read_bytes(source: Source, most_bytes: int) -> bytes:
    name = name_of(source)
    try:
        with io.BytesIO(source.content) if isinstance(source, NamedBytes) else source.open("rb") as stream:
            content = stream.read(most_bytes + 1)
        if content.startswith(b"\x1f\x8b") and len(content) <= most_bytes:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(name, "the gzip file is damaged or cut short") from None
    except OSError as error:
        raise InputError(name, f"cannot be read: {error.strerror}") from None
    if len(content) > most_bytes:
        raise InputError(name, f"is larger than the limit of {most_bytes // MIB} MiB, unpacked")
    for mark, kind in _NOT_TEXT.items():
        if content.startswith(mark):
            raise InputError(name, f"is {kind}; save it as plain text, such as CSV")
    return content


def _decode(source: Source, content: bytes, encoding: str | None) -> str:
    for marks, marked in _MARKS:
        if content.startswith(marks):
            return content.decode(marked)
    if b"\0" in content[:2] and content[:64].count(0) > len(content[:64]) / 3:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    try:
        return content.decode()
    except UnicodeDecodeError:
        if encoding:
            return content.decode(encoding)
    mixed = content.decode(errors="surrogateescape")
    if sum("\x7f" < letter < "\udc80" for letter in mixed[:MIB]) > 2 * len(_UNDECODED.findall(mixed[:MIB])):
        # UTF-8 with a few letters typed on Windows.
        return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), mixed)
    guess = _guess_code_page(content)
    # Digits and separators are alike in all of them, so a wrong guess can garble a name and never a number.
    notes.warning(
        "%s: not UTF-8, read as %s; if names look wrong, %s", name_of(source), guess, remedy(source, "encoding", "NAME")
    )
    return content.decode(guess, "replace")


def _guess_code_page(content: bytes) -> str:
    foreign = b"\n".join(line for line in content[:MIB].splitlines() if not line.isascii())
    # Accents stand alone among plain letters. Other scripts come in runs.
    if not re.search(rb"[\x80-\xff]{3}", foreign):
        return "cp1252"
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    if best and best.encoding == "cp949" and re.search("[\u4e00-\u9fff]", str(best)):
        # Chinese bytes are valid Korean too, but come out with ideographs, which Korean seldom uses.
        return "gb18030"
    return best.encoding if best else "cp1252"
