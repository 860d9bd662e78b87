"""The two write APIs."""

import asyncio
import base64
from functools import cached_property
from typing import Any

import aiohttp

from ems.site.records import Influx

TIMEOUT_S = 8.0
REASON_CHARACTERS = 200


class WriteError(Exception):
    """`status` is 0 where no answer came."""

    def __init__(self, status: int, reason: str) -> None:
        reason = " ".join(reason.split())[:REASON_CHARACTERS]
        super().__init__(f"HTTP {status}: {reason}" if status else reason)
        self.status = status


class Version1:
    def __init__(self, settings: Influx) -> None:
        self._settings, self._headers = settings, {}
        if settings.password:
            pair = f"{settings.username}:{settings.password.reveal()}"
            self._headers = {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}

    async def write(self, body: str) -> None:
        database = self._settings.database
        query = {"db": database, "precision": "ms"}
        try:
            await self._post("write", query, body)
        except WriteError as error:
            if error.status != 404 or "database not found" not in str(error):
                raise
            quoted = database.replace("\\", "\\\\").replace('"', '\\"')
            await self._post("query", {"q": f'CREATE DATABASE "{quoted}"'}, "")
            await self._post("write", query, body)

    async def _post(self, path: str, query: dict[str, str], body: str) -> None:
        try:
            async with aiohttp.request(
                "POST",
                f"{self._settings.url}/{path}",
                params=query,
                data=body.encode(),
                headers=self._headers,
                timeout=aiohttp.ClientTimeout(total=TIMEOUT_S),
                allow_redirects=False,
            ) as response:
                if response.status >= 300:
                    raise WriteError(
                        response.status, (await response.content.read(4096)).decode(errors="replace")
                    )
        except (aiohttp.ClientError, TimeoutError) as error:
            raise WriteError(0, str(error) or "no answer in time") from None


class Version2:
    def __init__(self, settings: Influx) -> None:
        self._settings, self._token = settings, settings.token.reveal() if settings.token else None

    async def write(self, body: str) -> None:
        await asyncio.to_thread(self._write, body)

    @cached_property
    def _api(self) -> Any:
        from influxdb_client import InfluxDBClient
        from influxdb_client.client.write_api import SYNCHRONOUS

        self._client = InfluxDBClient(self._settings.url, self._token, timeout=int(1000 * TIMEOUT_S))
        return self._client.write_api(SYNCHRONOUS)

    def _write(self, body: str) -> None:
        from influxdb_client.rest import ApiException
        from urllib3.exceptions import HTTPError

        try:
            self._api.write(self._settings.bucket, self._settings.org, body, write_precision="ms")
        except ApiException as error:
            raise WriteError(error.status or 0, str(error.message or error.reason)) from None
        except (HTTPError, OSError) as error:
            raise WriteError(0, f"no answer ({type(error).__name__})") from None
