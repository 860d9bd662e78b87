"""XBee API frames: the framing of modes 1 and 2, and the frame types that a coordinator needs."""

import re
import struct
from dataclasses import dataclass

START, ESCAPE = 0x7E, 0x7D
LONGEST_FRAME = 300
"""A Zigbee payload has at most 255 bytes, so a longer frame is noise."""
UNKNOWN_SHORT_ADDRESS = 0xFFFE
DIGI_PROFILE, DIGI_SAMPLE_CLUSTER = 0xC105, 0x0092

_SPECIAL = re.compile(rb"[\x7e\x7d\x11\x13]")
_ESCAPED = re.compile(rb"\x7d(.?)", re.DOTALL)


def encode(data: bytes, escaped: bool) -> bytes:
    body = len(data).to_bytes(2) + data + bytes([0xFF - sum(data) % 256])
    if escaped:
        body = _SPECIAL.sub(lambda match: bytes([ESCAPE, match[0][0] ^ 0x20]), body)
    return bytes([START]) + body


class Deframer:
    """Finds the frames in a stream that may have noise in it, cut anywhere."""

    def __init__(self, escaped: bool) -> None:
        self._escaped, self._buffer = escaped, b""

    def feed(self, data: bytes) -> list[bytes]:
        self._buffer += data
        return self._scan(more_to_come=True)

    def flush(self) -> list[bytes]:
        """Give up on an unfinished frame. In mode 1, a false start can have good frames behind it."""
        return self._scan(more_to_come=False)

    def _scan(self, more_to_come: bool) -> list[bytes]:
        frames, position = [], 0
        while (start := self._buffer.find(START, position)) >= 0:
            body, cut_short = self._body(start + 1)
            length = int.from_bytes(body[:2]) if len(body) >= 2 else 1
            position = start + 1
            if not 0 < length <= LONGEST_FRAME:
                continue
            if len(body) < length + 3:
                if more_to_come and not cut_short:
                    break
            elif sum(body[2 : length + 3]) % 256 == 0xFF:
                frames.append(body[2 : length + 2])
                position += length + 3
        self._buffer = self._buffer[start:] if start >= 0 else b""
        return frames

    def _body(self, begin: int) -> tuple[bytes, bool]:
        """What follows a start byte, unescaped, and whether the next frame has already begun."""
        body = self._buffer[begin : begin + 2 * (LONGEST_FRAME + 3)]
        if not self._escaped:
            return body, False
        body, next_start, _ = body.partition(bytes([START]))
        return _ESCAPED.sub(lambda match: bytes(byte ^ 0x20 for byte in match[1]), body), bool(next_start)


@dataclass(frozen=True)
class Message:
    """A Zigbee message to or from the device at `address`."""

    address: int
    endpoint: int
    cluster: int
    profile: int
    payload: bytes
    short_address: int = UNKNOWN_SHORT_ADDRESS


@dataclass(frozen=True)
class AtReply:
    frame_id: int
    command: bytes
    status: int
    value: bytes


@dataclass(frozen=True)
class Delivery:
    frame_id: int
    status: int


@dataclass(frozen=True)
class ModemStatus:
    status: int


def at(frame_id: int, command: bytes, value: bytes) -> bytes:
    return bytes([0x08, frame_id]) + command + value


def remote_at(frame_id: int, address: int, command: bytes, value: bytes) -> bytes:
    apply_now = 0x02
    return struct.pack(">BBQHB", 0x17, frame_id, address, UNKNOWN_SHORT_ADDRESS, apply_now) + command + value


def transmit(frame_id: int, message: Message, own_endpoint: int) -> bytes:
    header = struct.pack(">BBQH", 0x11, frame_id, message.address, message.short_address)
    route = struct.pack(">BBHHxx", own_endpoint, message.endpoint, message.cluster, message.profile)
    return header + route + message.payload


def parse(data: bytes) -> Message | AtReply | Delivery | ModemStatus | None:
    """None for a frame of another type, or one that is too short."""
    match data[0]:
        case 0x88 if len(data) >= 5:
            return AtReply(data[1], data[2:4], data[4], data[5:])
        case 0x97 if len(data) >= 15:
            return AtReply(data[1], data[12:14], data[14], data[15:])
        case 0x8A if len(data) >= 2:
            return ModemStatus(data[1])
        case 0x8B if len(data) >= 7:
            return Delivery(data[1], data[5])
        case 0x91 if len(data) >= 18:
            address, short, endpoint, cluster, profile = struct.unpack_from(">xQHBxHH", data)
            return Message(address, endpoint, cluster, profile, data[18:], short)
        case 0x92 if len(data) >= 12:
            # The same sample arrives as 0x91 when AO is not 0, so both are given that form.
            address, short = struct.unpack_from(">xQH", data)
            return Message(address, 0xE8, DIGI_SAMPLE_CLUSTER, DIGI_PROFILE, data[12:], short)
    return None


def parse_sample(body: bytes) -> tuple[dict[int, bool], dict[int, int]]:
    """The digital levels and the analog counts of an I/O sample, by pin. Both are empty if it is cut."""
    digital_mask, analog_mask = int.from_bytes(body[1:3]), int.from_bytes(body[3:4])
    words = [int.from_bytes(body[i : i + 2]) for i in range(4, len(body) - 1, 2)]
    if len(words) < bool(digital_mask) + analog_mask.bit_count():
        return {}, {}
    levels = words.pop(0) if digital_mask else 0
    digital = {pin: bool(levels >> pin & 1) for pin in range(16) if digital_mask >> pin & 1}
    return digital, dict(zip((pin for pin in range(8) if analog_mask >> pin & 1), words, strict=False))
