"""One run of the demo: its servers, its daemon, and what it says at the start."""

import asyncio
import logging
import math
import secrets
import shlex
import shutil
import socket
import sys
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO, cast

from ems.errors import InputError
from ems.reports.results import Backtest
from ems.series import DAY_S, parse_time
from ems.service.assemble import assemble
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from ems.service.mqtt.broker import BrokerAccess, settings_at
from ems.service.signals import Signals
from simulators.demo import broker
from simulators.demo.day import DATE, PacedClock, Scorer, example_site, keep_pace
from simulators.demo.view import LiveView, PlainView
from simulators.driver import SimulatedDriver

DAY_SPEED, ENDLESS_SPEED = DAY_S / 40, 60.0


@dataclass(frozen=True)
class Options:
    example: str
    speed: float | None
    port: int | None
    mqtt: str | None

    @property
    def endless(self) -> bool:
        return self.port is not None or self.mqtt is not None


def _free_port(wanted: int = 0) -> int:
    try:
        with socket.create_server((broker.HOST, wanted)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise InputError(f"--port {wanted} cannot be used ({error.strerror}). Choose another.") from None


def _program() -> str:
    """How to call this very `ems` from another terminal, whose path may not have it."""
    found, mine = shutil.which("ems"), Path(sys.argv[0]).absolute()
    everywhere = found and Path(found).resolve() == mine.resolve() and sys.prefix == sys.base_prefix
    return "ems" if everywhere or mine.name != "ems" else shlex.quote(str(mine))


class Demo:
    def __init__(self, options: Options, state_dir: Path, stream: TextIO) -> None:
        self._options, self._stream = options, stream
        self._embedded = options.mqtt is None and broker.is_installed()
        tables: dict[str, dict[str, Any]] = {
            "web": {"host": broker.HOST, "port": _free_port(options.port or 0)}
        }
        if options.mqtt is not None:
            given = settings_at(options.mqtt)
            tables["mqtt"] = {"host": given.host, "port": given.port or 1883}
        elif self._embedded:
            tables["mqtt"] = {"host": broker.HOST, "port": _free_port(), "version": "3.1.1"}
        self._page, self._token = f"http://{broker.HOST}:{tables['web']['port']}/", secrets.token_hex(8)
        tables["web"]["token"] = {"file": state_dir / "web.token"}
        tables["web"]["token"]["file"].write_text(self._token)
        self.site = site = example_site(options.example, state_dir, **tables)
        start_s = parse_time(f"{DATE}T{'08:30' if options.endless else '00:00'}", site.tz)
        self._end_s = math.inf if options.endless else start_s + DAY_S
        self._clock = PacedClock(start_s, options.speed or (ENDLESS_SPEED if options.endless else DAY_SPEED))

    def run(self, signals: Signals) -> Backtest | None:
        """The day's result, or None if it was stopped first."""
        logging.basicConfig(level=logging.CRITICAL, handlers=[logging.NullHandler()])
        daemon = assemble(self.site, self._clock)
        (driver,) = cast(DevicePlant, daemon.plant).drivers.values()
        scorer = Scorer(self.site, cast(SimulatedDriver, driver).building)
        if not self._options.endless:
            daemon.on_cycle.append(scorer)
            daemon.on_plan.append(lambda plan: scorer.solve_s.append(plan.solve_s))
        daemon.services.append(partial(keep_pace, clock=self._clock, end_s=self._end_s))
        asyncio.run(self._serve(daemon, signals))
        missed_wh = daemon.cycle.dispatcher.missed_wh
        return scorer.result(missed_wh) if scorer.finished else None

    async def _serve(self, daemon: Daemon, signals: Signals) -> None:
        lines, mqtt = self._introduction(daemon), self.site.mqtt
        view = PlainView(self.site, self._stream)
        if self._stream.isatty():
            view = LiveView(self.site, self._stream, lines)
        daemon.on_cycle.append(view.cycle)
        for name, level in (("ems", logging.WARNING), ("ems.service.commands", logging.INFO)):
            logging.getLogger(name).setLevel(level)
        logging.getLogger("ems").addHandler(view)
        with signals.waking(daemon.stop):
            if signals.stop:
                return
            async with (
                broker.embedded_broker(mqtt.port) if self._embedded and mqtt and mqtt.port else nullcontext()
            ):
                print(*lines, "", sep="\n", file=self._stream, flush=True)
                with view.showing():
                    await daemon.run()

    def _introduction(self, daemon: Daemon) -> list[str]:
        options, site, speed = self._options, self.site, self._clock.speed
        pace = (
            f"{speed:g} times faster, until Ctrl-C" if options.endless else f"a day in {DAY_S / speed:.0f} s"
        )
        lines = [
            f"The real daemon runs a simulated {options.example}: {pace}.",
            f"Its inputs are generated, not real: {', '.join(daemon.inputs.generated)}.",
            f"  Page    {self._page}#token={self._token}",
        ]
        if site.mqtt:
            address = shlex.quote(str(BrokerAccess(site.mqtt)))
            lines.append(f"  Broker  {address}, topics ems/demo/#")
            target = next(
                asset.name for asset in (*site.fleet, *site.zone, *site.assets) if asset.traits.switchable
            )
            order = f"force {shlex.quote(target)} on --for {'30m' if options.endless else '3h'}"
            lines.append(f"  Try     {_program()} ctl demo --mqtt {address} {order}")
        else:
            lines.append(broker.HOW_TO_GET)
        return lines
