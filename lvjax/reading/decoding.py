"""Bytes to text, whichever editor saved them."""

import codecs

from ..runtime.errors import InputError, warn
from .options import spelled

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def decode_text(raw: bytes, encoding: str | None = None) -> str:
    r"""The text of a file, without byte-order mark and with "\n" for every line end.

    Without `encoding`, a byte-order mark decides; then the zero bytes of unmarked UTF-16; then UTF-8;
    and last, with a warning, the Western Windows code page.

    >>> decode_text("année\r\n".encode("utf-16"))
    'année\n'
    """
    if encoding is None:
        encoding = _evident_encoding(raw)
    text = _utf8_or_code_page(raw) if encoding is None else _decode_as(raw, encoding)
    if "\0" in text:
        raise InputError("This is not a text file. Save it again as UTF-8 text.")
    # DOS programs end a file with Ctrl-Z; files joined together keep a mark at each joint.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(raw: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if raw.startswith(marks):
            return encoding
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 8 > min(even, odd) * 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown encoding {encoding!r}; try utf-8, utf-16, cp1250 or cp1252.") from None
    except UnicodeError:
        raise InputError(
            f"The file is not valid {encoding}: it is damaged, or in another encoding."
        ) from None


def _utf8_or_code_page(raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" not in raw:
            # Digits are the same in every code page, so a wrong guess can only misspell a name.
            warn(
                "The file is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8 "
                f"or name its encoding with {spelled('encoding')}."
            )
        # Byte by byte, because a file edited on two systems holds both.
        return raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)
