"""What goes wrong in the soak. Each fault begins, yields for how many minutes it lasts, and ends.

None makes a flat laptop unavoidable: an outlet that is off is never out of reach for more than a step,
and see `NEVER_TOGETHER`.
"""

import sys
from collections.abc import AsyncIterator, Callable
from functools import partial
from random import Random
from typing import Any, cast

from benchmarks.faults.cases import random_fault
from benchmarks.service.client import back_online, send
from benchmarks.service.world import World
from simulators import faults

Course = AsyncIterator[float]
Fault = Callable[[World, Random], Course]


def _laptop(world: World, chance: Random) -> str:
    return chance.choice(world.site.fleet[0].laptop_names)


async def _command(world: World, command: dict[str, Any], ok: bool = True) -> None:
    if world.broker.running.poll() is None:
        world.counts["commands"] += 1
        if (reply := await send(world.site, command)).get("ok") is not ok:
            world.counts["wrong replies"] += 1
            print(f"{command} got the reply {reply}", file=sys.stderr)


async def broker_restart(world: World, chance: Random) -> Course:
    world.broker.kill()
    yield chance.uniform(0, 240)
    world.broker.start()
    await back_online(world.site)


async def silent_meter(world: World, chance: Random) -> Course:
    driver, name = world.driver, chance.choice(["grid", world.site.pv[0].name])
    driver.silent.add(name)
    yield chance.uniform(30, 720)
    driver.silent.discard(name)


async def frozen_meter(world: World, chance: Random) -> Course:
    name = chance.choice(["grid", _laptop(world, chance)])
    fault = faults.Fault(kind="frozen", names=(name,))
    world.terminals.strike(fault)
    yield chance.uniform(30, 720)
    world.terminals.lift(fault)


async def surprise(world: World, chance: Random) -> Course:
    """One of the search's faults. A device that is deaf for long would leave no remedy, so it is brief."""
    site = world.site
    fault = random_fault(chance, site.fleet[0].laptop_names)
    if fault.kind in ("stuck", "trip") and fault.names[0] in site.fleet[0].laptop_names:
        return
    world.terminals.strike(fault)
    yield (
        chance.uniform(5, 40)
        if fault.kind == "surge"
        else chance.uniform(30, 120 if fault.kind == "stuck" else 720)
    )
    world.terminals.lift(fault)
    while world.broker.running.poll() is not None:
        yield 0
    await _command(world, {"command": "acknowledge", "alarm": "all"})


async def silent_laptops(world: World, chance: Random) -> Course:
    world.terminals.building.asleep.update(_laptop(world, chance) for _ in range(chance.randint(1, 15)))
    yield chance.uniform(30, 1440)
    world.terminals.building.asleep.clear()


async def bad_radio(world: World, chance: Random) -> Course:
    driver = world.driver
    driver.down = True
    yield 0
    driver.down, driver.loss = False, chance.uniform(0.05, 0.3)
    yield chance.uniform(30, 480)
    driver.loss = 0.0


async def relay_stuck_on(world: World, chance: Random) -> Course:
    name = _laptop(world, chance)
    world.terminals.switch(name, True)
    world.terminals.building.stuck.add(name)
    yield chance.uniform(60, 1440)
    world.terminals.building.stuck.discard(name)


async def swapped_plugs(world: World, chance: Random) -> Course:
    pair = chance.sample(world.site.fleet[0].laptop_names, 2)
    fault = faults.Fault(kind="swap", names=tuple(pair))
    world.terminals.strike(fault)
    yield chance.uniform(60, 1440)
    world.terminals.lift(fault)


async def clock_jump(world: World, chance: Random) -> Course:
    seconds = 60.0 * chance.choice([-1, 1]) * chance.choice([20, 61, 180, 1500])
    world.true_clock.set_server_by(seconds)
    yield chance.uniform(30, 480)
    world.true_clock.set_server_by(-seconds)


async def stall(world: World, chance: Random) -> Course:
    """Just longer than a step. For much longer, the watchdog would end the daemon and release the outlets."""
    world.clock.jump(world.site.step_s + 60)
    yield 0


async def solver_time_outs(world: World, chance: Random) -> Course:
    planner, solve = world.daemon.planner, world.daemon.planner.solve
    planner.solve = partial(cast(Any, solve), seconds=1e-9)
    yield chance.uniform(90, 1440)
    planner.solve = solve


async def override(world: World, chance: Random) -> Course:
    length, state = f"{chance.randint(10, 300)}m", chance.choice(["on", "off"])
    commands: list[dict[str, Any]] = [
        {"command": "force", "target": _laptop(world, chance), "state": state, "for": length},
        {"command": "force", "target": world.site.fleet[0].name, "state": state, "for": length},
        {
            "command": "charge",
            "target": world.site.fleet[0].name,
            "soc": chance.uniform(0.5, 1),
            "by": length,
        },
        {
            "command": "reserve",
            "target": world.site.fleet[0].name,
            "soc": chance.uniform(0.2, 0.6),
            "for": length,
        },
        {"command": "objective", "objective": "autonomy", "for": length},
        {
            "command": "limit",
            "import_w": chance.uniform(800, 1200) + 4000 * bool(world.site.zone),
            "for": length,
        },
        {"command": "acknowledge", "alarm": "all"},
        {"command": "replan"},
    ]
    await _command(world, chance.choice(commands))
    await _command(world, {"command": "force", "target": "nobody"}, ok=False)
    yield chance.uniform(0, 300)
    if chance.random() < 0.3:
        await _command(world, {"command": "cancel", "override": "all"})


async def safe_mode(world: World, chance: Random) -> Course:
    await _command(world, {"command": "mode", "mode": "safe"})
    yield chance.uniform(10, 240)
    while world.broker.running.poll() is not None:
        yield 0
    await _command(world, {"command": "mode", "mode": "auto"})


async def daemon_restart(world: World, chance: Random) -> Course:
    await _command(
        world, {"command": "reserve", "target": world.site.fleet[0].name, "soc": 0.25, "for": "2h"}
    )
    before = world.daemon
    await world.stop_daemon(release=chance.random() < 0.5)
    await world.start_daemon()
    kept = (world.daemon.orders, world.daemon.forecaster.skill())
    world.counts["forgetful restarts"] += kept != (before.orders, before.forecaster.skill())
    if world.broker.running.poll() is None:
        await back_online(world.site)
    yield 0


MEAN_DAYS_BETWEEN: dict[Fault, float] = {
    broker_restart: 10,
    silent_meter: 5,
    frozen_meter: 10,
    silent_laptops: 5,
    bad_radio: 7,
    relay_stuck_on: 10,
    swapped_plugs: 7,
    clock_jump: 10,
    stall: 7,
    solver_time_outs: 10,
    override: 0.5,
    safe_mode: 14,
    daemon_restart: 3,
}
WHOLE_BUILDING_DAYS_BETWEEN: dict[Fault, float] = {surprise: 1}
# A class that the wrong clock hides, on silent laptops whose outlets are off, shows on no instrument.
NEVER_TOGETHER: set[Fault] = {clock_jump, silent_laptops}
