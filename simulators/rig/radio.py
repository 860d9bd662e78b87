"""A fake XBee coordinator. The `xbee` package frames its bytes, as an independent peer."""

import struct
from collections import defaultdict
from collections.abc import Iterator

from xbee.frame import APIFrame

from ems.site.wiring import LinkTable, Wired
from simulators.rig.link import Bench, Line, Send
from simulators.rig.port import Feed, StreamLink
from simulators.rig.zigbee import Plug

OWN_ADDRESS = bytes.fromhex("0013A20040000001")
HOME_AUTOMATION, ZDO = 0x0104, 0x0000
BIND, ANNOUNCE = 0x0021, 0x0013
DELIVERED, BAD_ENDPOINT, NOT_FOUND = 0x00, 0x15, 0x24
LONGEST_FRAME = 512


class Unframer:
    def __init__(self, escaped: bool) -> None:
        self._escaped = escaped
        self._frame: APIFrame | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        for index in range(len(data)):
            byte = data[index : index + 1]
            if byte == APIFrame.START_BYTE and (self._escaped or self._frame is None):
                self._frame = APIFrame(escaped=self._escaped)
            if (frame := self._frame) is None:
                continue
            frame.fill(byte)
            if len(frame.raw_data) == 3 and not 0 < int.from_bytes(frame.raw_data[1:]) <= LONGEST_FRAME:
                self._frame = None
            elif frame.remaining_bytes() == 0:
                self._frame = None
                try:
                    frame.parse()
                except ValueError:
                    continue
                yield frame.data


class FakeXBee(StreamLink):
    def __init__(self, link: LinkTable, devices: list[Wired], bench: Bench, line: Line) -> None:
        super().__init__(link, devices, bench, line)
        self.serve_on(self.settings["port"])
        self._escaped = self.settings.get("api_mode", 2) == 2
        roles = defaultdict(list)
        for wired in devices:
            digits = "".join(filter(str.isalnum, wired.device.settings["address"]))
            roles[bytes.fromhex(digits)].append(wired)
        self.plugs = {address: Plug(n, its, bench) for n, (address, its) in enumerate(roles.items())}
        self._registers: dict[bytes, bytes] = {}
        self._host: Send | None = None

    async def plug_in(self) -> None:
        self._registers = {
            b"AP": bytes([1 + self._escaped]),
            b"SH": OWN_ADDRESS[:4],
            b"SL": OWN_ADDRESS[4:],
            b"MY": bytes(2),
            b"AI": bytes([0]),
            b"NJ": bytes([0xFF if self.bench.shows("open-network", *self.devices) else 0]),
            **{name: bytes([1]) for name in (b"AO", b"EE", b"CE")},
            **{name: bytes([2]) for name in (b"ZS", b"EO")},
        }
        await super().plug_in()

    @property
    def is_open_to_joining(self) -> bool:
        return any(self._registers[b"NJ"])

    def session(self, send: Send) -> Feed:
        unframer = Unframer(self._escaped)
        handlers = {0x08: self._local_at, 0x17: self._remote_at, 0x11: self._transmit}

        def feed(data: bytes) -> None:
            self._host = send
            for frame in unframer.feed(data):
                if frame[0] in handlers and len(frame) >= 4 and not self.line.drops():
                    handlers[frame[0]](frame[1:2], frame[2:])

        return feed

    async def run(self) -> None:
        while True:
            await self.bench.pause(1.0, shortest_real_s=0.2)
            for address, plug in self.plugs.items():
                for cluster, report in plug.reports():
                    self._receive(address, (plug.endpoint, 1, cluster, HOME_AUTOMATION), report)

    def forget(self) -> None:
        for plug in self.plugs.values():
            plug.forget()

    def _send(self, data: bytes) -> None:
        if self._host:
            self.line.send(self._host, APIFrame(data, self._escaped).output())

    def _reply(self, kind: int, frame_id: bytes, rest: bytes) -> None:
        if frame_id != b"\0":
            self._send(bytes([kind]) + frame_id + rest)

    def _local_at(self, frame_id: bytes, body: bytes) -> None:
        command, value = body[:2], body[2:]
        known = command in self._registers or command in (b"AC", b"WR", b"CB")
        read = b"" if value else self._registers.get(command, b"")
        self._reply(0x88, frame_id, command + bytes([0 if known else 2]) + read)
        if value and command in self._registers:
            self._registers[command] = value
        if command == b"NJ" and any(value):
            for address, plug in self.plugs.items():
                announcement = b"\0" + plug.short_address[::-1] + address[::-1] + b"\x8e"
                self._receive(address, (0, 0, ANNOUNCE, ZDO), announcement)

    def _remote_at(self, frame_id: bytes, body: bytes) -> None:
        address, command = body[:8], body[11:13]
        plug = self.plugs.get(address)
        status, value = plug.remote_at(command, body[13:]) if plug and plug.is_digi else (4, b"")
        short_address = plug.short_address if plug else b"\xff\xfe"
        self._reply(0x97, frame_id, address + short_address + command + bytes([status]) + value)

    def _transmit(self, frame_id: bytes, body: bytes) -> None:
        if len(body) < 18:
            return
        address, payload = body[:8], body[18:]
        source, endpoint, cluster, profile = struct.unpack_from(">BBHH", body, 10)
        plug = self.plugs.get(address)
        if plug is None:
            status = DELIVERED if address.endswith(b"\xff\xff") else NOT_FOUND
            self._reply(0x8B, frame_id, b"\xff\xfd\0" + bytes([status, 0]))
            return
        heard = (profile, endpoint) in ((ZDO, 0), (HOME_AUTOMATION, plug.endpoint)) and not plug.is_digi
        self._reply(0x8B, frame_id, plug.short_address + bytes([0, DELIVERED if heard else BAD_ENDPOINT, 0]))
        if heard and profile == ZDO and cluster == BIND and len(payload) == 22:
            to_us = payload[1:9] == address[::-1] and payload[12:21] == b"\x03" + OWN_ADDRESS[::-1]
            if to_us and payload[9] == plug.endpoint:
                plug.bound.add(int.from_bytes(payload[10:12], "little"))
            self._receive(address, (0, 0, BIND | 0x8000, ZDO), payload[:1] + (b"\0" if to_us else b"\x84"))
        elif heard and profile == HOME_AUTOMATION and (answer := plug.answer(cluster, payload)):
            self._receive(address, (endpoint, source, cluster, profile), answer)

    def _receive(self, address: bytes, route: tuple[int, int, int, int], payload: bytes) -> None:
        """`route` is the source endpoint, the destination endpoint, the cluster and the profile."""
        sender = address + self.plugs[address].short_address
        if any(self._registers[b"AO"]):
            self._send(b"\x91" + sender + struct.pack(">BBHHB", *route, 1) + payload)
        else:
            self._send(b"\x90" + sender + b"\x01" + payload)
