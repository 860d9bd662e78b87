"""Finds whole, undamaged telegrams in a stream of bytes."""

import re
from collections.abc import Iterator

from dsmr_parser.exceptions import DecryptionError, ParseError
from dsmr_parser.parsers import TelegramParser

from drivers.p1.telegram import QUANTITIES, Telegram, line_pattern, new_parser

LONGEST_TELEGRAM = 16384
MOST_STARTS_TRIED = 4
# DSMR 2 and 3 send 7 bits and a parity bit, which a port set to 8 bits reads as the top bit.
SEVEN_BITS = bytes(range(128)) * 2
ENCRYPTED_START = re.compile(rb"\xdb\x08.{8}\x82(..)\x30", re.DOTALL)

_END = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
_CODES = f"(?:{'|'.join(map(str, QUANTITIES))})"
_VALUE_LINE = re.compile(line_pattern(_CODES), re.MULTILINE)
_VALUE_NAME = re.compile(rf"1-[01]:{_CODES}\.7\.0")
_VERSION_WITH_CHECKSUM = re.compile(r"^(1-3:0\.2\.8|0-0:96\.1\.4)\(", re.MULTILINE)


class PlainReader:
    def __init__(self) -> None:
        self.problem = (
            "sends bytes, but no telegram. Check `baud`, which is 9600 for DSMR 2 and 3, "
            "and that the cable is made for P1."
        )
        self._parser = new_parser()
        self._buffer = b""
        self._header = ""
        self._has_checksums = False
        self._accepted_layout: list[tuple[str, int]] | None = None
        self._last_layout: list[tuple[str, int]] | None = None

    def feed(self, data: bytes) -> Iterator[Telegram]:
        self._buffer = self._buffer[-LONGEST_TELEGRAM:] + data
        if ENCRYPTED_START.search(self._buffer):
            self.problem = "sends encrypted telegrams. Ask the grid operator for the meter's `key`."
        while end := _END.search(self._buffer.translate(SEVEN_BITS)):
            body, self._buffer = self._buffer[: end.start(1)], self._buffer[end.end() :]
            text = self._checked(body, int(end[1], 16)) if end[1] else self._unchecked(body)
            if text:
                yield Telegram(self._parser.parse(text))
            else:
                self.problem = "sends damaged telegrams. Check the cable, and keep it short."

    def _checked(self, body: bytes, checksum: int) -> str | None:
        text = _with_crlf(body.decode("latin-1"))
        start = len(text)
        # Noise before the telegram, or a message inside it, may hold a slash too.
        for _ in range(MOST_STARTS_TRIED):
            if (start := text.rfind("/", 0, start)) < 0:
                break
            if TelegramParser.crc16(text[start:]) == checksum:
                self._header, self._has_checksums = text[start:].partition("\r")[0], True
                return text[start:]
        return None

    def _unchecked(self, body: bytes) -> str | None:
        """With no checksum, damage shows as bad parity, a repeated line, or a change of layout."""
        start = body.translate(SEVEN_BITS).rfind(b"/")
        if start < 0:
            return None
        body = body[start:]
        has_parity = b"\x8d" in body  # a carriage return, with its parity bit
        if has_parity and any(byte.bit_count() % 2 for byte in body):
            return None
        text = _with_crlf((body.translate(SEVEN_BITS) if has_parity else body).decode("latin-1"))
        if (header := text.partition("\r")[0]) != self._header:
            self._header, self._has_checksums, self._accepted_layout = header, False, None
        if self._has_checksums or _VERSION_WITH_CHECKSUM.search(text):
            return None
        layout = [(line.partition("(")[0], len(line)) for line in _VALUE_LINE.findall(text)]
        if not layout or len(dict(layout)) != len(_VALUE_NAME.findall(text)):
            return None
        # A layout that comes twice running is the meter's own.
        is_usual = self._accepted_layout in (None, layout) or self._last_layout == layout
        self._last_layout = layout
        if not is_usual:
            return None
        self._accepted_layout = layout
        return text


def _with_crlf(text: str) -> str:
    """Some bridges drop the carriage returns, which the checksum counts."""
    return text if text.endswith("\r\n!") else text.replace("\n", "\r\n")


class EncryptedReader:
    """The DLMS frames of meters in Luxembourg and Austria, each with a telegram and its checksum inside."""

    def __init__(self, key: str) -> None:
        self.problem = "sends no encrypted telegram. Check `baud`, or remove `key`."
        self._key, self._parser = key, new_parser(encrypted=True)
        self._buffer = b""

    def feed(self, data: bytes) -> Iterator[Telegram]:
        self._buffer = self._buffer[-LONGEST_TELEGRAM:] + data
        while start := ENCRYPTED_START.search(self._buffer):
            end = start.end(1) + int.from_bytes(start[1])
            if following := ENCRYPTED_START.search(self._buffer, start.end(), end):
                self._buffer = self._buffer[following.start() :]  # this one was cut short
                continue
            if end > len(self._buffer):
                return
            frame = self._buffer[start.start() : end]
            try:
                parsed = self._parser.parse(frame.hex(), self._key, authentication_key=None)
            except (DecryptionError, ParseError, ValueError):
                self.problem = "sends telegrams that cannot be decrypted. Check `key`, and then the cable."
                self._buffer = self._buffer[start.end() :]
            else:
                self._buffer = self._buffer[end:]
                yield Telegram(parsed)
