"""The bytes of the RFXtrx, and of the older LAN transmitter."""

import re
from dataclasses import dataclass

RESET = bytes([0x0D]) + bytes(13)
GET_STATUS = bytes([0x0D, 0, 0, 1, 0x02]) + bytes(9)
START_RECEIVER = bytes([0x0D, 0, 0, 3, 0x07]) + bytes(9)
INTERFACE, TRANSMITTER = 0x01, 0x02
LONGEST_PACKET = 64

_LAN_HOUSES = "MNOPCDABEFGHKLIJ"
_LAN_UNITS = (0x00, 0x10, 0x08, 0x18, 0x40, 0x50, 0x48, 0x58)


@dataclass(frozen=True)
class Address:
    protocol: str
    house: int
    """The letter's code, or the id of an AC outlet."""
    unit: int

    @classmethod
    def parse(cls, protocol: str, text: str) -> "Address":
        if protocol == "ac":
            match = re.fullmatch(r"(?:0X)?([0-9A-F]{1,8}):(\d{1,2})", text.strip().upper())
            if match and 1 <= int(match[1], 16) <= 0x3FFFFFF and 1 <= int(match[2]) <= 16:
                return cls(protocol, int(match[1], 16), int(match[2]))
            raise ValueError(
                f"'{text}' is not an AC address. Write a hex id from 1 to 3FFFFFF and a unit from 1 to 16, "
                'as "1234567:2"'
            )
        match = re.fullmatch(r"([A-P]) ?(\d{1,2})", text.strip().upper())
        if match and 1 <= int(match[2]) <= 16:
            return cls(protocol, ord(match[1]), int(match[2]))
        raise ValueError(f'\'{text}\' is not an address. Write a house and a unit, from "A1" to "P16"')


def rfxtrx_command(address: Address, on: bool, sequence: int) -> bytes:
    if address.protocol == "ac":
        return bytes([0x0B, 0x11, 0, sequence, *address.house.to_bytes(4), address.unit, on, 0, 0])
    return bytes([0x07, 0x10, address.protocol == "arc", sequence, address.house, address.unit, on, 0])


def lan_command(address: Address, on: bool) -> bytes:
    house = _LAN_HOUSES.index(chr(address.house)) << 4 | (0x04 if address.unit > 8 else 0)
    unit = _LAN_UNITS[(address.unit - 1) % 8] | (0 if on else 0x20)
    return bytes([0x20, house, house ^ 0xFF, unit, unit ^ 0xFF])


class Splitter:
    """Cuts an RFXtrx's stream into packets. They have no marker or checksum, so only a pause is sure."""

    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> list[bytes]:
        self._buffer += data
        packets = []
        while self._buffer:
            length = self._buffer[0]
            if not 4 <= length <= LONGEST_PACKET:
                self._buffer = self._buffer[1:]
            elif len(self._buffer) > length:
                packets.append(self._buffer[: length + 1])
                self._buffer = self._buffer[length + 1 :]
            else:
                break
        return packets

    def flush(self) -> list[bytes]:
        """Give up on an unfinished packet, and return any whole ones behind its false length."""
        packets = []
        while self._buffer:
            self._buffer = self._buffer[1:]
            packets += self.feed(b"")
        return packets
