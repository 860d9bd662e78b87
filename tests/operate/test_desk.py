import asyncio
import json
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ems.alarms import Alarms
from ems.clock import ManualClock
from ems.control.orders import Orders
from ems.feeds.inputs import Inputs
from ems.series import parse_time
from ems.service.commands import CommandDesk, orders_from_json, orders_to_json
from ems.service.commands.actions import ACTIONS
from ems.service.commands.call import MOST_OVERRIDES
from ems.service.daemon import Daemon
from ems.service.hardware import DevicePlant
from tests.operate.harness import FLEET, TARIFF
from tests.support import make_site

SITE = make_site(TARIFF + FLEET)


class Notebook:
    def __init__(self):
        self.replies, self.orders, self.works, self.writable = {}, None, True, asyncio.Event()
        self.writable.set()

    async def commit(self, command_id, origin, command, reply, orders):
        await self.writable.wait()
        self.replies[command_id], self.orders = reply, orders or self.orders
        return self.works

    def reply_to(self, command_id):
        return self.replies.get(command_id)


def open_desk(at="2026-03-28T10:00"):
    clock = ManualClock(parse_time(at, ZoneInfo("Europe/Paris")))
    alarms, ledger = Alarms(clock), Notebook()
    daemon = Daemon(SITE, clock, DevicePlant(SITE, clock, alarms), alarms, Inputs())
    return CommandDesk(daemon, ledger), daemon, ledger


FORCE = {"command": "force", "target": "pcs", "state": "on"}


@pytest.mark.parametrize(
    ("payload", "said"),
    [
        (b"\xff\xfe\x00", "not valid JSON"),
        (b"[" * 60000, "not valid JSON"),
        (b"[1]", "not an object"),
        (b" " * 65537, "over 64 KiB"),
        (b'{"command": "limit", "import_w": NaN}', "finite number"),
        (b'{"command": "limit", "import_w": 1e999}', "finite number"),
        (b'{"command": "replan", "id": NaN}', "'id' must be"),
        (b'{"command": "\\ud800"}', "short text"),
        ({}, "'command' is missing"),
        ({"command": "replam"}, "Did you mean 'replan'"),
        ({"command": "mode", "mode": [[["safe"]]]}, "short text"),
        ({"command": "mode", "mode": "Safe"}, "Did you mean 'safe'"),
        ({"command": "limit", "import_w": -1}, "out of range"),
        ({"command": "limit", "import_w": True}, "out of range"),
        ({"command": "reserve", "soc": 40}, "80 % is 0.8"),
        ({"command": "objective", "objective": "co2"}, "needs an intensity"),
        ({"command": "charge", "soc": 0.8}, "'by' is missing"),
        ({"command": "cancel", "override": "x"}, "not the id of an override"),
        ({"command": "acknowledge", "alarm": "x"}, "not the id of an active alarm"),
        (FORCE | {"target": "PCS-01"}, "Did you mean 'pcs-01'"),
        (FORCE | {"untl": "1h"}, "Did you mean 'until'"),
        (FORCE | {"user": {"name": "x"}}, "sender's name"),
        (FORCE | {"for": 30}, "not a duration"),
        (FORCE | {"for": "0m"}, "is not after"),
        (FORCE | {"for": "32d"}, "over 31 days"),
        (FORCE | {"for": "1h", "until": "12:00"}, "not both"),
        (FORCE | {"until": "2026-03-27T10:00"}, "is not after"),
        (FORCE | {"until": "2026-03-29T02:30"}, "the clocks skip"),
        (FORCE | {"until": "soon"}, "not a time or a duration"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_bad_command_is_explained_and_changes_nothing(payload, said):
    desk, daemon, ledger = open_desk()
    reply = await desk.handle(payload, "test")
    assert not reply["ok"]
    assert said in reply["error"]
    assert daemon.orders == Orders()
    assert not ledger.replies


@pytest.mark.parametrize(
    ("fields", "until"),
    [
        ({}, "2026-03-28T11:00:00+01:00"),
        ({"for": "1h30m"}, "2026-03-28T11:30:00+01:00"),
        ({"for": "1d"}, "2026-03-29T11:00:00+02:00"),
        ({"until": "09:00"}, "2026-03-29T09:00:00+02:00"),
        ({"until": "2026-03-28T12:00Z"}, "2026-03-28T13:00:00+01:00"),
        ({"from": "23:00", "until": "01:00"}, "2026-03-29T01:00:00+01:00"),
    ],
)
async def test_times_on_the_eve_of_a_clock_change(fields, until):
    desk, _, _ = open_desk()
    assert (await desk.handle(FORCE | fields, "test"))["override"]["until"] == until


KEYS = st.sampled_from(["id", "mode", "target", "state", "soc", "by", "import_w", "from", "until", "for"])
VALUES = (
    st.sampled_from(["pcs", "on", "safe", "2h", "09:00", "9999-12-31T23:59", None, True])
    | st.text()
    | st.floats()
    | st.integers()
)


@given(st.sampled_from(list(ACTIONS)), st.dictionaries(KEYS, VALUES | st.lists(VALUES), max_size=3))
def test_any_command_gets_a_reply_that_is_json(name, fields):
    reply = asyncio.run(open_desk()[0].handle(json.dumps({"command": name, **fields}).encode(), "test"))
    assert json.loads(json.dumps(reply, allow_nan=False))["ok"] == ("error" not in reply)


async def test_it_acts_at_once_but_replies_only_once_it_is_stored():
    desk, daemon, ledger = open_desk()
    ledger.writable.clear()
    twice = [asyncio.create_task(desk.handle({"id": 7, **FORCE}, "test")) for _ in range(2)]
    await daemon.clock.advance(60)
    assert len(daemon.orders.overrides) == 1
    assert not any(task.done() for task in twice)
    ledger.writable.set()
    first, second = await asyncio.gather(*twice)
    assert first["id"] == 7
    assert second == first | {"repeated": True}
    assert ledger.orders == daemon.orders


async def test_a_failed_disk_does_not_stop_a_command():
    desk, daemon, ledger = open_desk()
    ledger.works = False
    reply = await desk.handle({"command": "mode", "mode": "safe"}, "test")
    assert reply["ok"]
    assert "will not survive a restart" in reply["warning"]
    assert daemon.orders.mode == "safe"


async def test_overrides_are_bounded_and_a_toggled_switch_leaves_one():
    desk, daemon, _ = open_desk()
    for state in ("on", "off") * 3:
        await desk.handle(FORCE | {"state": state}, "test")
    assert [override.on for override in daemon.orders.overrides] == [False]
    replies = [await desk.handle({"command": "limit", "import_w": 5}, "test") for _ in range(MOST_OVERRIDES)]
    assert [reply["ok"] for reply in replies[-2:]] == [True, False]


async def test_stored_orders_read_back_and_others_are_refused():
    desk, daemon, _ = open_desk()
    await desk.handle(FORCE, "test")
    await desk.handle({"command": "charge", "soc": 1, "by": "2h"}, "test")
    await desk.handle({"command": "reserve", "soc": 0.3}, "test")
    await desk.handle({"command": "objective", "objective": "autonomy"}, "test")
    await desk.handle({"command": "limit", "import_w": 0}, "test")
    saved = json.loads(json.dumps(orders_to_json(daemon.orders)))
    assert len(saved["overrides"]) == 5
    assert orders_from_json(saved) == daemon.orders
    for broken in (saved | {"version": 2}, saved | {"overrides": [{"kind": "force"}]}, None):
        with pytest.raises(ValueError, match=r"version|damaged|validation"):
            orders_from_json(broken)
