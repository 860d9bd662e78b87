"""A driver whose devices do just what a test says, and write down what they are told."""

import asyncio

from ems.devices import BatteryReport, DeviceError, Reading


class Thing:
    """All the devices with one `id`. As an outlet, it draws `load_w` when on."""

    def __init__(self, name, driver):
        self.name, self.driver = name, driver
        self.on, self.load_w, self.soc = True, 40.0, 0.8
        self.stamp_s = None
        self.error = None
        self.hangs = self.asleep = False
        self.ignores = self.reads = 0

    async def answer(self, value):
        self.reads += 1
        await self._reach()
        return Reading(value, self.driver.clock.now() if self.stamp_s is None else self.stamp_s)

    async def order(self, what):
        """True if it obeys."""
        await self._reach()
        self.driver.writes.append((self.name, what))
        self.driver.times_s.append(self.driver.clock.now())
        self.ignores -= 1
        return self.ignores < 0

    async def _reach(self):
        if self.hangs:
            await asyncio.Event().wait()
        if self.error:
            raise self.error


class Meter:
    def __init__(self, thing):
        self.thing = thing

    async def read_power_w(self):
        return await self.thing.answer(self.thing.load_w * self.thing.on)


class Report(Meter):
    async def read_battery(self):
        if self.thing.asleep:
            raise DeviceError("No report yet.")
        return await self.thing.answer(BatteryReport(self.thing.soc, self.thing.on, full_wh=68, design_wh=85))


class OneWay(Meter):
    async def switch(self, on):
        if await self.thing.order(on):
            self.thing.on = on


class Relay(OneWay):
    async def read_switch(self):
        return await self.thing.answer(self.thing.on)


class Timed(Relay):
    async def switch_off_for(self, seconds):
        await self.thing.order(f"off for {seconds:.0f}")
        self.thing.on = False


class Dimmer(Meter):
    async def set_power_w(self, power_w):
        if await self.thing.order(power_w):
            self.thing.load_w = power_w


class Inverter(Dimmer, Report):
    async def release(self):
        await self.thing.order("release")


class Reverting(Inverter):
    revert_s = 60.0


KINDS = {
    kind.__name__.lower(): kind for kind in (Meter, Report, OneWay, Relay, Timed, Dimmer, Inverter, Reverting)
}


class Scripted:
    def __init__(self, settings, context):
        self.clock, self.things, self.writes, self.times_s = context.clock, {}, [], []

    def device(self, settings):
        name = settings["id"].lower()
        return KINDS[settings["kind"]](self.things.setdefault(name, Thing(name, self)))

    async def start(self):
        pass

    async def close(self):
        pass


def device(kind, name):
    return f'{{ link = "bus", kind = "{kind}", id = "{name}" }}'


def laptops(count, outlet="oneway", roles=("meter", "sensor"), fleet=""):
    kinds = {"outlet": outlet, "meter": "meter", "sensor": "report"}
    text = f'[[fleet]]\nname = "room"\ncount = {count}\n{fleet}\n'
    for name in (f"pc{number}" for number in range(count)):
        text += f'[[fleet.laptop]]\nname = "{name}"\n'
        text += "".join(f"{role} = {device(kinds[role], name)}\n" for role in ("outlet", *roles))
    return text


def battery(kind="inverter", keys=""):
    return f'[[battery]]\nname = "bank"\ncapacity_wh = 8000\ncontrol = {device(kind, "bank")}\n{keys}\n'


GRID = f"[grid]\nmeter = {device('meter', 'grid')}\n"
