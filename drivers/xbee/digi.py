"""The Digi XBee Smart Plug: a current sensor on pin AD3 and a relay on D4, with no cluster library."""

from drivers.xbee import frames
from drivers.xbee.meter import Wattmeter
from drivers.xbee.radio import Radio
from drivers.xbee.settings import PlugSettings
from ems.devices import DeviceError, Reading

CURRENT_PIN, RELAY_PIN = 3, 4
ANALOG_INPUT, LOW, HIGH = b"\x02", b"\x04", b"\x05"
# The sensor's circuit, as Digi's own driver has it.
MV_PER_COUNT = 1200 / 1023 * 157 / 47
ZERO_MV = 520.0
RMS_A_PER_MV = 0.7071 / 180
NOISE_A = 0.05
LARGEST_DRIFT_MV = 60


class DigiMeter(Wattmeter):
    def __init__(self, radio: Radio, settings: PlugSettings) -> None:
        super().__init__(radio, settings)
        self._zero_mv = ZERO_MV

    async def _at(self, command: bytes, value: bytes = b"") -> bytes:
        return await self._radio.remote_at(self._settings.address, command, value)

    async def _poll_w(self) -> float:
        power_w = self._power_w(await self._at(b"IS"))
        if power_w is None and not self._radio.context.read_only:
            await self._at(b"D3", ANALOG_INPUT)
            power_w = self._power_w(await self._at(b"IS"))
        if power_w is None:
            raise DeviceError(f"{self._name} does not sample its current. Set D3=2 on it.")
        return power_w

    def _hear(self, message: frames.Message) -> None:
        is_sample = (message.profile, message.cluster) == (frames.DIGI_PROFILE, frames.DIGI_SAMPLE_CLUSTER)
        if is_sample and (power_w := self._power_w(message.payload)) is not None:
            self._report = self._reading(power_w)

    def _power_w(self, sample: bytes) -> float | None:
        digital, analog = frames.parse_sample(sample)
        if CURRENT_PIN not in analog:
            return None
        sensor_mv = analog[CURRENT_PIN] * MV_PER_COUNT
        # An open relay shows the sensor's zero. Far from it, the relay is stuck, and that must show.
        if digital.get(RELAY_PIN) is False and abs(sensor_mv - ZERO_MV) <= LARGEST_DRIFT_MV:
            self._zero_mv = sensor_mv
        current_a = (sensor_mv - self._zero_mv) * RMS_A_PER_MV
        return (
            current_a * self._settings.voltage_v * self._settings.power_factor if current_a > NOISE_A else 0.0
        )


class DigiPlug(DigiMeter):
    async def switch(self, on: bool) -> None:
        self._radio.check_writable()
        await self._at(b"D4", HIGH if on else LOW)
        self._report = None

    async def read_switch(self) -> Reading[bool]:
        return Reading((await self._at(b"D4")).endswith(HIGH), self._radio.clock.now())
