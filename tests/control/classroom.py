"""A classroom's closed loop, step by step, on made-up prices and sun."""

import asyncio
from dataclasses import replace

import numpy as np

from tests.building.bench import Bench, hourly

CLASSES = (("08:00", "10:00"), ("10:30", "12:30"), ("14:00", "17:00"))
PRICES = hourly(0.25, h2_5=0.08, h12_14=0.15, h17_20=0.35)
SUN_W = hourly(0, h9_11=60, h11_14=200, h14_16=80)


def classroom(
    fleet="", more="", count=5, classes=CLASSES, price=PRICES, sun_w=SUN_W, students=None, **options
):
    seats = f", students = {students}" if students else ""
    weekly = ", ".join(f'{{ from = "{a}", to = "{b}"{seats} }}' for a, b in classes)
    return Bench(
        f'{more}\n[[pv]]\nname = "sun"\npeak_w = 1\n'
        f'[[fleet]]\nname = "room"\ncount = {count}\n{fleet}\ncalendar.weekly = [{weekly}]',
        **{"minutes": 6, "price": price, "sun": sun_w, **options},
    )


def watch(loop, hours, mute=()):
    """Each laptop's true charge after each step, and its outlet during it. Muted laptops send no reports."""
    room, sense, soc, on = loop.building.classrooms["room"], loop.plant.sense, [], []

    async def muffled(fleets=True):
        snapshot = await sense(fleets)
        if not fleets:
            return snapshot
        heard = np.where(np.isin(np.arange(len(room.soc)), mute), np.nan, 1.0)
        readings = snapshot.fleets["room"]
        lost = {key: getattr(readings, key) * heard for key in ("soc", "report_s", "on_mains")}
        return replace(snapshot, fleets={"room": replace(readings, **lost)})

    async def run():
        for _ in range(round(hours / loop.bench.step_h)):
            await loop._run(1)
            soc.append(room.soc.copy())
            on.append(room.on.copy())

    loop.plant.sense = muffled
    asyncio.run(run())
    loop.plant.sense = sense
    return np.array(soc), np.array(on)
