"""How the everyday commands are read, refused and stored."""

import json

import pytest

from ems.cli.ctl import _command
from ems.service.commands import orders_from_json, orders_to_json
from tests.records.running import EQUIPMENT, put_together, running, write_site


@pytest.fixture
def site_file(tmp_path):
    return write_site(tmp_path, EQUIPMENT)


async def test_each_makes_an_override_that_says_what_it_does_and_is_stored(site_file):
    async with running(site_file) as run:
        for words, times, text in (
            ("comfort warmer", {}, "tank is kept at 51 °C until Mon 10 Mar 09:00"),
            ("comfort tank warmer", {}, "tank is kept at 52 °C until Mon 10 Mar 09:00"),
            ("comfort 47.5", {"for": "5h"}, "tank is kept at 47.5 °C until Mon 10 Mar 11:00"),
            ("away", {"until": "2025-06-02"}, "Away: nothing is heated above 12 °C until Mon 02 Jun 00:00"),
            ("deadline", {"by": "07:00"}, "pump is to be done by Tue 11 Mar 07:00"),
            ("deadline pump", {"by": "22:00"}, "pump is to be done by Mon 10 Mar 22:00"),
            ("battery charge", {}, "bank charges until Mon 10 Mar 08:00"),
            ("battery bank hold", {}, "bank holds its charge until Mon 10 Mar 08:00"),
        ):
            reply = await run.desk.handle(_command(words.split()) | times, "test")
            assert reply["override"]["text"] == text
        orders = run.daemon.orders
        assert len(orders.overrides) == 4
        assert orders_from_json(json.loads(json.dumps(orders_to_json(orders)))) == orders
        assert len((await run.command("battery", action="auto"))["cancelled"]) == 1


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ({"command": "comfort"}, "Give either 'change_k'"),
        ({"command": "comfort", "change_k": 1}, "temperature of tank is not known"),
        ({"command": "comfort", "temperature_c": 2}, "from 8 to 69"),
        ({"command": "comfort", "target": "pump", "change_k": 1}, "not something that is heated or cooled"),
        ({"command": "away"}, "Say when you are back"),
        ({"command": "away", "for": "400d"}, "over 366 days"),
        ({"command": "deadline", "by": "2025-03-11T20:00"}, "next window of pump opens on Tue 11 Mar 19:00"),
        ({"command": "deadline", "by": "2h"}, "may not start until Mon 10 Mar 19:00"),
        ({"command": "battery", "target": "room", "action": "hold"}, "not a battery"),
    ],
)
async def test_refusals_say_what_to_write_and_change_nothing(site_file, command, said):
    run = put_together(site_file)
    assert said in (await run.desk.handle(command, "test"))["error"]
    assert run.daemon.orders.overrides == ()
