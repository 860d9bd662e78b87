"""A server that takes a batch whole or not at all, as InfluxDB 3 is documented to on its v2 route."""

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Endpoint

from tests.records.running import query, running, write_site
from tests.records.test_influx import caught_up


@pytest.mark.parametrize("most_lines", [1000, 3])
async def test_one_bad_line_costs_only_that_line(tmp_path, most_lines):
    stored = []

    async def write(request):
        lines = (await request.text()).splitlines()
        if len(lines) > most_lines:
            return web.Response(status=413)
        if any(r"name=\=1+1" in line for line in lines):
            return web.json_response({"error": "parsing failed for write_lp endpoint"}, status=400)
        stored.extend(lines)
        return web.Response(status=204)

    application = web.Application()
    application.router.add_post("/api/v2/write", write)
    async with Endpoint(application) as endpoint:
        table = f'[influx]\nurl = "{endpoint.make_url("")}"\nbucket = "b"'
        async with running(write_site(tmp_path, table)) as run:
            await run.steps(3)
            await caught_up(run)
            assert "parsing failed" in run.alarms["influx:refused"].message
            ((good,),) = query(run.file, "SELECT count(*) FROM readings WHERE name != '=1+1'")
            assert sum(line.startswith("ems_asset") for line in stored) == good > 0
