"""The Zigbee Cluster Library and device object payloads that a plug needs. All are little-endian."""

import math
import struct
from dataclasses import dataclass

HOME_AUTOMATION, ZDO = 0x0104, 0x0000
BIND, ANNOUNCE, ZDO_REPLY = 0x0021, 0x0013, 0x8000
ON_OFF, METERING, ELECTRICAL = 0x0006, 0x0702, 0x0B04
READ, READ_REPLY, WRITE, CONFIGURE_REPORTING, REPORT, DEFAULT_RESPONSE = 0x00, 0x01, 0x02, 0x06, 0x0A, 0x0B
ENUM8, INT16, INT24 = 0x30, 0x29, 0x2A

_CLUSTER_SPECIFIC, _MANUFACTURER, _FROM_SERVER, _NO_DEFAULT_RESPONSE = 0x01, 0x04, 0x08, 0x10
_FLOATS = {0x38: "<e", 0x39: "<f", 0x3A: "<d"}
_OTHER_SIZES = {0x10: 1, 0x30: 1, 0x31: 2, 0x38: 2, 0x39: 4, 0x3A: 8, 0xE2: 4, 0xF0: 8}


@dataclass(frozen=True)
class Frame:
    command: int
    body: bytes = b""
    control: int = 0
    sequence: int = 0

    def encode(self) -> bytes:
        return bytes([self.control, self.sequence, self.command]) + self.body

    @property
    def wants_response(self) -> bool:
        return not self.control & _NO_DEFAULT_RESPONSE


def parse(payload: bytes) -> Frame | None:
    """A global command. A maker's own are left out, as their attribute numbers mean something else."""
    if len(payload) < 3 or payload[0] & (_CLUSTER_SPECIFIC | _MANUFACTURER):
        return None
    return Frame(payload[2], payload[3:], payload[0], payload[1])


def read(*attributes: int) -> Frame:
    return Frame(READ, struct.pack(f"<{len(attributes)}H", *attributes))


def write_enum8(attribute: int, value: int) -> Frame:
    return Frame(WRITE, struct.pack("<HBB", attribute, ENUM8, value))


def is_written(reply: Frame) -> bool:
    status = reply.body[1:2] if reply.command == DEFAULT_RESPONSE else reply.body[:1]
    return status == b"\0"


def switch(on: bool) -> Frame:
    return Frame(int(on), control=_CLUSTER_SPECIFIC)


def configure_reporting(attribute: int, kind: int, min_s: int, max_s: int, change: int) -> Frame:
    record = struct.pack("<BHBHH", 0, attribute, kind, min_s, max_s)
    return Frame(CONFIGURE_REPORTING, record + change.to_bytes(kind % 8 + 1, "little"))


def acknowledge(frame: Frame) -> Frame:
    control = _NO_DEFAULT_RESPONSE | (~frame.control & _FROM_SERVER)
    return Frame(DEFAULT_RESPONSE, bytes([frame.command, 0]), control, frame.sequence)


def bind(address: int, endpoint: int, cluster: int, to_address: int, to_endpoint: int) -> bytes:
    """A bind request, without its sequence number."""
    return struct.pack("<QBHBQB", address, endpoint, cluster, 3, to_address, to_endpoint)


def attributes(frame: Frame) -> dict[int, float | None]:
    """The attributes of a report or a read reply. One that is there but marked invalid is None."""
    found: dict[int, float | None] = {}
    body = frame.body if frame.command in (READ_REPLY, REPORT) else b""
    while len(body) >= 3:
        attribute, body = int.from_bytes(body[:2], "little"), body[2:]
        if frame.command == READ_REPLY:
            status, body = body[0], body[1:]
            if status:
                continue
        size = _size(body)
        if size is None or len(body) <= size:
            break
        found[attribute], body = _value(body[0], body[1 : 1 + size]), body[1 + size :]
    return found


def _size(typed: bytes) -> int | None:
    """The length of the value after a type byte. After an unknown type, nothing more can be read."""
    if len(typed) < 2:
        return None
    kind = typed[0]
    if 0x08 <= kind <= 0x0F or 0x18 <= kind <= 0x2F:
        return kind % 8 + 1
    if kind in (0x41, 0x42):
        return 1 + typed[1] % 0xFF
    return _OTHER_SIZES.get(kind)


def _value(kind: int, raw: bytes) -> float | None:
    if kind in _FLOATS:
        (number,) = struct.unpack(_FLOATS[kind], raw)
        return number if math.isfinite(number) else None
    if kind in (0x41, 0x42):
        return None
    if 0x28 <= kind <= 0x2F:
        number = int.from_bytes(raw, "little", signed=True)
        return None if number == -(1 << 8 * len(raw) - 1) else number
    is_bitmap = 0x18 <= kind <= 0x1F
    return None if raw == b"\xff" * len(raw) and not is_bitmap else int.from_bytes(raw, "little")
