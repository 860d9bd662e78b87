"""A fake RFXCOM transmitter in either dialect, and the one-way outlets that listen to it."""

import math
from functools import partial

from ems.site.wiring import LinkTable, Wired
from simulators.rig.link import Bench, Line, Send, relay_of
from simulators.rig.port import Feed, StreamLink, buffered

X10_COMMAND_S = 1.0
LAN_HOUSES = "MNOPCDABEFGHKLIJ"
LAN_UNITS = (0x00, 0x10, 0x08, 0x18, 0x40, 0x50, 0x48, 0x58)
STATUS = bytes.fromhex("02 53 3E 00 0C 2F 01 01 00 00")
# A neighbour's thermometer, heard between a command and its answer.
UNRELATED_PACKET = bytes.fromhex("08 50 02 11 70 02 00 A7 89")

Address = tuple[str, int | str, int]


def _address(wired: Wired) -> Address:
    settings = wired.device.settings
    protocol, text = settings.get("protocol", "x10"), settings["address"].strip().upper()
    if protocol == "ac":
        identifier, _, unit = text.partition(":")
        return protocol, int(identifier, 16), int(unit)
    return protocol, text[0], int(text[1:])


class FakeRfxcom(StreamLink):
    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        self.serve_on(self.settings["port"])
        self._owners = {_address(wired): relay_of(wired) or wired.owner for wired in devices}
        self._busy_until_s = -math.inf
        # A site that sets a shorter gap has faster modules.
        self._command_s = min(X10_COMMAND_S, self.settings.get("gap_s", X10_COMMAND_S))

    def session(self, send: Send) -> Feed:
        take = self._take_lan if self.settings.get("dialect") == "lan" else self._take_rfxtrx
        return buffered(take, send)

    def _take_rfxtrx(self, unread: bytes, send: Send) -> int:
        size = unread[0] + 1
        if not 5 <= size <= 40:
            return len(unread)
        if len(unread) < size:
            return 0
        kind, subtype, sequence, body = unread[1], unread[2], unread[3], unread[4:size]
        answer = b""
        if kind == 0x00 and body[0] == 0x02:
            answer = bytes([0x01, 0x00, sequence]) + STATUS
        elif kind == 0x00 and body[0] == 0x07:
            answer = bytes([0x01, 0x07, sequence, 0x07]) + b"Copyright RFXCOM"
        elif kind == 0x10 and size == 8 and subtype < 2:
            self._radiate((("x10", "arc")[subtype], chr(body[0]), body[1]), body[2])
            answer = bytes([0x02, 0x01, sequence, 0x00])
        elif kind == 0x11 and size == 12 and subtype == 0:
            identifier = int.from_bytes(body[:4])
            self._radiate(("ac", identifier, body[4]), body[5])
            answer = bytes([0x02, 0x01, sequence, 0x00 if identifier else 0x03])
        if answer:
            chatter = UNRELATED_PACKET if sequence % 4 == 3 else b""
            self.line.send(send, chatter + bytes([len(answer)]) + answer)
        return size

    def _take_lan(self, unread: bytes, send: Send) -> int:
        size = {0xF0: 4, 0x20: 5}.get(unread[0], 1)
        if len(unread) < size:
            return 0
        mode = 0x33 if self.settings.get("receiver") else 0x37
        if unread[:4] == b"\xf0\x30\xf0\x30":
            self.line.send(send, b"\x10")
        elif unread[:4] == bytes([0xF0, mode] * 2):
            self.line.send(send, bytes([mode]))
        elif size == 5:
            house, not_house, action, not_action = unread[1:5]
            if house ^ not_house == action ^ not_action == 0xFF and action & ~0x20 in LAN_UNITS:
                unit = LAN_UNITS.index(action & ~0x20) + (9 if house & 0x04 else 1)
                self._radiate(("x10", LAN_HOUSES[house >> 4], unit), 0 if action & 0x20 else 1)
            self.line.send(send, bytes([mode]))
        return size

    def _radiate(self, address: Address, command: int) -> None:
        """The transmitter acknowledges whether or not the outlet hears it."""
        takes_s = self._command_s if address[0] == "x10" else 0.0
        if takes_s:
            if self.bench.now() < self._busy_until_s:
                return  # it collides with the last one on the power line
            self._busy_until_s = self.bench.now() + 0.8 * takes_s
        if not self.line.drops() and address in self._owners and command in (0, 1):
            self.bench.later(takes_s, partial(self.bench.switch, self._owners[address], command == 1))
