"""Text in any encoding, as UTF-8."""

import codecs
import io
import re
from typing import IO

from geohmm._errors import GeohmmError, option
from geohmm.tracks.parsing.cells import too_many

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_STRAY_BYTE = re.compile(r"[\udc80-\udcff]")


def as_utf8(stream: IO[bytes], encoding: str | None, notes: list[str]) -> IO[bytes]:
    """The text of a stream as UTF-8, from the encoding that is given, marked or evident.

    A stream that holds clean UTF-8 already is handed on, so that it is never in memory whole.
    """
    is_clean = encoding is None and _is_clean_utf8(stream)
    stream.seek(0)
    if not is_clean:
        return io.BytesIO(_decode(stream.read(), encoding, notes).encode(errors="replace"))
    if stream.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
        stream.seek(0)
    return stream


def _is_clean_utf8(stream: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := stream.read(2**18):
            if b"\x00" in block or block.endswith(b"\x1a"):
                return False
            if not block.isascii() or decoder.getstate()[0]:
                decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    zeros = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if marked is None and max(zeros) > len(data[:2000]) / 4 > 4 * min(zeros):
        marked = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise GeohmmError(f"The encoding {encoding!r} is unknown. Try 'cp1252'.") from None
    except UnicodeError as problem:
        if marked or encoding:
            raise GeohmmError(
                f"The file is cut short or is not {marked or encoding} text ({problem}). Export "
                f"it again, or give another with {option('encoding')}."
            ) from None
        _check_is_text(data.decode("latin-1"))
        text = _decode_code_page(data, notes)
    _check_is_text(text)
    return text.rstrip("\x00\x1a").replace("\x00", "\ufffd")


def _check_is_text(text: str) -> None:
    """A logger that loses power leaves a few NUL bytes, which spoil only their own rows."""
    text = text.rstrip("\x00")
    if "\x00" in text and (
        "\x00" in text[:100] or too_many(len(re.findall("\x00+", text)), text.count("\n"))
    ):
        raise GeohmmError(
            "The file holds NUL bytes, so it is damaged text or not a format of tracks. Use CSV, "
            "TSV, Excel (.xlsx), GeoPackage, Shapefile, GeoJSON, Parquet or GPX."
        )


def _decode_code_page(data: bytes, notes: list[str]) -> str:
    """No file says which code page it uses, and on a few names detectors guess wrong.

    Western text is told by its lone accents. The choice affects letters only, never digits.
    """
    text = data.decode("utf-8", "surrogateescape")  # files pasted together mix the two encodings
    start = max(next(_STRAY_BYTE.finditer(text)).start() - 100, 0)
    words = set(re.findall(r"[\w\udc80-\udcff]+", text[start : start + 1_000_000]))
    words = {word for word in words if _STRAY_BYTE.search(word)}
    long_words = "".join(word for word in words if len(word) > 3)
    if len(_STRAY_BYTE.findall(long_words)) > 0.55 * len(long_words):
        raise GeohmmError(
            "The text is neither UTF-8 nor Western European. Pass its code page, such as "
            f"{option('encoding', 'cp1251')} (Cyrillic), 'cp1253' (Greek), 'cp932' (Japanese) or "
            "'gbk' (Chinese)."
        )

    def western(text: str) -> str:
        return _STRAY_BYTE.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "backslashreplace"), text
        )

    notes.append(
        f"The text is not UTF-8 and was read as cp1252, which gives {western(min(words))!r}; "
        f"{option('encoding')} sets another code page."
    )
    return western(text)
