import asyncio
import json
import re
import shlex
import signal
import subprocess
import sys

import aiohttp
import pytest

from tests.operate.harness import ems_process, operator_at, until
from tests.promises.names import assert_none_lost, fields_of
from tests.support import free_port, run_ems


def test_the_day_ends_by_itself_and_beats_no_control(tmp_path):
    result = run_ems("demo", "--speed", 100000, "--json", cwd=tmp_path)
    ours, uncontrolled = (json.loads(result.stdout)["strategies"][name] for name in ("mpc", "uncontrolled"))
    assert ours["cost"] < 0.8 * uncontrolled["cost"]
    assert ours["load_kwh"] == pytest.approx(30 * (6 * 15 + 2 * 12) / 1000)  # Tuesday's timetable
    assert ours["min_soc"] > 0.18
    assert "generated, not real" in result.stderr
    assert "Alarm" not in result.stderr
    assert not list(tmp_path.iterdir())
    assert_none_lost("demo-command", fields_of(json.loads(result.stdout), "demo"))


async def test_the_printed_command_and_page_work(tmp_path):
    pytest.importorskip("amqtt")
    with ems_process(tmp_path, "demo", "--port", free_port()) as process:
        text = await until(lambda: "08:30" in (said := process.log.read_text()) and said)
        pasted = shlex.split(re.search(r"Try +(.*)", text)[1])
        result = await asyncio.to_thread(subprocess.run, pasted, capture_output=True, text=True)
        assert "laptops is held on" in result.stdout
        status = await asyncio.to_thread(run_ems, *pasted[1 : pasted.index("force")], "status")
        assert "laptops-15" in status.stdout
        page, token = re.search(r"(http://\S+/)#token=(\w+)", text).groups()
        async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {token}"}) as session:
            reply = await session.post(f"{page}api/command", json={"command": "overrides"})
            assert (await reply.json())["overrides"][0]["target"] == "laptops"
        process.send_signal(signal.SIGINT)
        await until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert process.log.read_text().endswith("safe state.\n")


@pytest.mark.parametrize(("example", "kind"), [("home", "shiftable"), ("building", "zone")])
async def test_the_other_examples_run_on_another_broker(tmp_path, broker, example, kind):
    async with operator_at(broker, "ems/demo") as operator:
        with ems_process(tmp_path, "demo", example, "--mqtt", f"127.0.0.1:{broker.port}") as process:
            await until(lambda: operator.json("plan"))
            assert {kind, "battery"} <= {asset["kind"] for asset in operator.json("state")["assets"]}
            await operator.send("replan")  # it must also stop cleanly in the middle of a solve
            process.terminate()
            await operator.sees("offline")
            await until(lambda: process.poll() is not None)
            assert process.returncode == 0


def test_without_the_extra_it_says_how_to_get_the_broker(tmp_path):
    program = "import sys; sys.modules['amqtt'] = None; from ems.cli import main; main()"
    with subprocess.Popen(
        [sys.executable, "-c", program, "demo"], stdout=subprocess.PIPE, text=True
    ) as process:
        said = "".join(process.stdout.readline() for _ in range(7))
        process.terminate()
        process.communicate()
    assert "predis-ems[demo]" in said
    assert "00:00  grid" in said
