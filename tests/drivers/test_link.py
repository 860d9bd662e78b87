"""The reconnection that all drivers share."""

import asyncio
from pathlib import Path

import pytest

from drivers.link import Link, LinkSettings
from ems.clock import SystemClock
from ems.devices import DeviceError, DriverContext
from tests.drivers.wire import until


class Scripted(Link):
    """Each attempt takes the next outcome: an error, or None for a connection that is made and lost."""

    def __init__(self, outcomes):
        super().__init__(LinkSettings(reconnect_s=16), DriverContext("test", SystemClock(), Path()))
        self.outcomes = list(outcomes)

    async def _serve(self):
        if not self.outcomes:
            self._mark_up()
            await asyncio.Future()
        if error := self.outcomes.pop(0):
            raise error
        self._mark_up()


async def test_an_absent_link_backs_off_and_even_a_bug_does_not_end_it(monkeypatch, caplog):
    pauses, sleep = [], asyncio.sleep

    async def note(seconds):
        pauses.extend([seconds] * (seconds >= 1))
        await sleep(0)

    monkeypatch.setattr(asyncio, "sleep", note)
    link = Scripted([DeviceError("away")] * 6 + [None, KeyError("bug")])
    await link.start()
    await until(lambda: len(pauses) == 8)
    await sleep(0)
    await link.ready()
    await link.close()
    assert pauses == [1, 2, 4, 8, 16, 16, 1, 2]
    assert "KeyError: 'bug'" in caplog.text
    with pytest.raises(DeviceError, match="closed"):
        await link.ready()
