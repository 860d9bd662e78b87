"""Fake Zigbee plugs: the ZCL side of a wattmeter or relay, and the Digi Smart Plug's samples."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from ems.site.wiring import Wired
from simulators.rig.link import Bench, relay_of

BASIC, ON_OFF, METERING, ELECTRICAL = 0x0000, 0x0006, 0x0702, 0x0B04
BOOL, UINT8, UINT16, UINT24, INT16, INT24, ENUM8 = 0x10, 0x20, 0x21, 0x22, 0x29, 0x2A, 0x30
SIZES = {BOOL: 1, UINT8: 1, ENUM8: 1, UINT16: 2, INT16: 2, UINT24: 3, INT24: 3}
READ, WRITE, CONFIGURE, REPORT, DEFAULT_RESPONSE = 0x00, 0x02, 0x06, 0x0A, 0x0B
OK, MALFORMED, NO_COMMAND, NO_ATTRIBUTE, WRONG_TYPE, NO_CLUSTER = 0, 0x80, 0x81, 0x86, 0x8D, 0xC3
FROM_SERVER = 0x18
START_UP_ON_OFF, TUYA_START_UP = 0x4003, 0x8002


def _encode(kind: int, value: float) -> bytes:
    size, signed = SIZES[kind], kind in (INT16, INT24)
    lowest = -(1 << (8 * size - 1)) if signed else 0
    raw = round(value)
    if signed and not lowest < raw < -lowest:
        raw = lowest  # "invalid"
    return bytes([kind]) + raw.to_bytes(size, "little", signed=signed)


@dataclass
class Subscription:
    least_s: int
    most_s: int
    change: int
    sent: float = math.inf
    sent_s: float = -math.inf


class Plug:
    """Left to choose, every third plug has only the metering cluster, and every fifth never reports."""

    def __init__(self, number: int, roles: list[Wired], bench: Bench) -> None:
        self._bench = bench
        self._meter = next((w for w in roles if w.role == "meter"), roles[0])
        self._relay = next(filter(None, map(relay_of, roles)), None)
        self._settings = settings = {
            k: v for w in (*roles, self._meter) for k, v in w.device.settings.items()
        }
        self.short_address = struct.pack(">H", 0x7D11 + number)  # both bytes need escaping
        self.endpoint = settings.get("endpoint", 1)
        self.is_digi = settings.get("profile") == "digi-smart-plug"
        cluster = settings.get("cluster", "auto")
        self._cluster = (
            METERING if cluster == "metering" or (cluster == "auto" and number % 3 == 2) else ELECTRICAL
        )
        self._divisor = 10 if self._meter.owner in bench.terminals.seats else 1
        self._reports = number % 5 != 4
        self._rescales = bench.shows("inspelning", *roles)
        # The plugs that never report are the cheap ones, and have no standard start-up attribute either.
        is_tuya = bench.shows("ts011f", *roles) or not self._reports
        attribute = TUYA_START_UP if is_tuya else START_UP_ON_OFF
        self.start_up = {} if bench.shows("no-start-up", *roles) else {attribute: 0}
        if self._rescales:
            self._cluster = ELECTRICAL
        self.bound: set[int] = set()
        self._subscriptions: dict[tuple[int, int], Subscription] = {}
        self._sequence = 0

    def forget(self) -> None:
        self.bound.clear()
        self._subscriptions.clear()

    def _power_w(self) -> float:
        return self._bench.measure("power", self._meter) or 0.0

    def _attributes(self, cluster: int) -> dict[int, tuple[int, float]] | None:
        if cluster == BASIC:
            return {0: (UINT8, 3)}
        if cluster == ON_OFF and self._relay:
            return {
                0: (BOOL, self._bench.terminals.is_on(self._relay)),
                **{attribute: (ENUM8, value) for attribute, value in self.start_up.items()},
            }
        if cluster != self._cluster:
            return None
        power_w = self._power_w()
        if self._rescales:
            self._divisor = 1 if abs(power_w) >= 1000 else 10
        counts = power_w / self._settings.get("scale", 1 / self._divisor)
        if cluster == ELECTRICAL:
            return {0x050B: (INT16, counts), 0x0604: (UINT16, 1), 0x0605: (UINT16, self._divisor)}
        divisor = 1000 * self._divisor
        return {0x0400: (INT24, counts), 0x0300: (ENUM8, 0), 0x0301: (UINT24, 1), 0x0302: (UINT24, divisor)}

    def answer(self, cluster: int, frame: bytes) -> bytes | None:
        if len(frame) < 3 or frame[0] & 0x04:
            return None
        control, sequence, command, body = frame[0], frame[1], frame[2], frame[3:]
        attributes = self._attributes(cluster)
        handlers = {READ: self._read, WRITE: self._write, CONFIGURE: self._configure}
        if control & 0x03 == 0 and command == DEFAULT_RESPONSE:
            return None
        try:
            if attributes is None:
                status = NO_CLUSTER
            elif control & 0x03:
                status = self._command(cluster, command, body)
            elif command in handlers:
                reply = {READ: 0x01, WRITE: 0x04, CONFIGURE: 0x07}[command]
                return bytes([FROM_SERVER, sequence, reply]) + handlers[command](cluster, attributes, body)
            else:
                status = NO_COMMAND
        except (struct.error, KeyError):
            status = MALFORMED
        if status == OK and control & 0x10:
            return None
        return bytes([FROM_SERVER, sequence, DEFAULT_RESPONSE, command, status])

    def _command(self, cluster: int, command: int, body: bytes) -> int:
        if cluster != ON_OFF or self._relay is None or command not in (0x00, 0x01, 0x02, 0x42):
            return NO_COMMAND
        on = not self._bench.terminals.is_on(self._relay) if command == 0x02 else command != 0x00
        self._bench.switch(self._relay, on, struct.unpack("<BHH", body)[1] / 10 if command == 0x42 else 0.0)
        return OK

    def _read(self, _cluster: int, attributes: dict[int, tuple[int, float]], body: bytes) -> bytes:
        return b"".join(
            struct.pack("<H", wanted)
            + (bytes([OK]) + _encode(*attributes[wanted]) if wanted in attributes else bytes([NO_ATTRIBUTE]))
            for (wanted,) in struct.iter_unpack("<H", body)
        )

    def _write(self, cluster: int, _attributes: object, body: bytes) -> bytes:
        attribute, kind, value = struct.unpack_from("<HBB", body)
        if (cluster, kind) != (ON_OFF, ENUM8) or attribute not in self.start_up:
            return struct.pack("<BH", NO_ATTRIBUTE, attribute)
        self.start_up[attribute] = value
        return bytes([OK])

    def _configure(self, cluster: int, attributes: dict[int, tuple[int, float]], body: bytes) -> bytes:
        refused = b""
        while body:
            _, attribute, kind, least_s, most_s = struct.unpack_from("<BHBHH", body)
            size = 0 if kind in (BOOL, ENUM8) else SIZES[kind]
            change, body = int.from_bytes(body[8 : 8 + size], "little"), body[8 + size :]
            if attribute not in attributes or attributes[attribute][0] != kind:
                refused += struct.pack(
                    "<BBH", WRONG_TYPE if attribute in attributes else NO_ATTRIBUTE, 0, attribute
                )
            else:
                self._subscriptions[cluster, attribute] = Subscription(least_s, most_s, max(change, 1))
        return refused or bytes([OK])

    def reports(self) -> Iterator[tuple[int, bytes]]:
        """Each cluster and frame that is due."""
        now_s = self._bench.now()
        for (cluster, attribute), asked in self._subscriptions.items():
            if not self._reports or cluster not in self.bound or now_s - asked.sent_s < asked.least_s:
                continue
            attributes = self._attributes(cluster) or {}
            kind, value = attributes[attribute]
            if abs(value - asked.sent) >= asked.change or 0 < asked.most_s <= now_s - asked.sent_s:
                asked.sent, asked.sent_s = value, now_s
                self._sequence = (self._sequence + 1) % 256
                header = struct.pack("<BBBH", FROM_SERVER, self._sequence, REPORT, attribute)
                divisor = b"\x05\x06" + _encode(*attributes[0x0605]) if self._rescales else b""
                yield cluster, header + _encode(kind, value) + divisor

    def remote_at(self, command: bytes, value: bytes) -> tuple[int, bytes]:
        """The Digi Smart Plug's status and value."""
        on = self._relay is None or self._bench.terminals.is_on(self._relay)
        if command == b"IS":
            volts = self._settings.get("voltage_v", 230) * self._settings.get("power_factor", 1)
            millivolts = (abs(self._power_w()) / volts / 0.7071 * 180 + 520) * 47 / 157
            current = min(round(millivolts * 1023 / 1200), 1023)
            return 0, struct.pack(">BHBHHHH", 1, 0x0010, 0x0E, 0x0010 * on, 288, 608, current)
        if command == b"D4" and not value:
            return 0, bytes([4 + on])
        if command == b"D4" and value in (b"\x04", b"\x05") and self._relay:
            self._bench.switch(self._relay, value == b"\x05")
        return (0 if command in (b"D1", b"D2", b"D3", b"D4", b"IR", b"DH", b"DL", b"AC", b"WR") else 2), b""
