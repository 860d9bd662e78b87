"""Runs Home Assistant's own core, in its own Python: FOLDER HTTP_PORT MQTT_PORT.

Only its API and its MQTT integration are set up. The `hass` command would also load discovery and analytics.
It writes an access token to FOLDER/token, and FOLDER/ready once it has started.
"""

import asyncio
import signal
import sys
from datetime import timedelta
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components.network import util as network
from homeassistant.core_config import async_process_ha_core_config
from homeassistant.setup import async_setup_component

LOOPBACK = "127.0.0.1"


def refuse_other_hosts(event, arguments):
    address = arguments[1] if event in ("socket.connect", "socket.sendto") else None
    if isinstance(address, tuple) and address[0] != LOOPBACK:
        raise OSError(f"A test peer may not reach {address[0]}.")


async def start(folder, http_port):
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    settings = {"http": {"server_host": [LOOPBACK], "server_port": http_port}}
    hass.config_entries = config_entries.ConfigEntries(hass, settings)
    await bootstrap.async_load_base_functionality(hass)
    for part in ("homeassistant", "http", "auth", "api", "websocket_api", "mqtt"):
        if not await async_setup_component(hass, part, settings):
            sys.exit(f"{part} did not start")
        if part == "homeassistant":
            await async_process_ha_core_config(hass, {"time_zone": "UTC"})
    return hass


async def first_run(hass, mqtt_port):
    """What a person does once, in the browser. It returns the token."""
    flows = hass.config_entries.flow
    form = await flows.async_init("mqtt", context={"source": "user"})
    await flows.async_configure(form["flow_id"], {"broker": LOOPBACK, "port": mqtt_port})
    user = await hass.auth.async_create_user("ems", group_ids=["system-admin"])
    grant = await hass.auth.async_create_refresh_token(
        user,
        client_name="ems",
        token_type="long_lived_access_token",
        access_token_expiration=timedelta(days=1),
    )
    return hass.auth.async_create_access_token(grant)


async def main(folder, http_port, mqtt_port):
    (folder / "configuration.yaml").touch()
    hass = await start(folder, http_port)
    if not (folder / "token").exists():
        (folder / "token").write_text(await first_run(hass, mqtt_port))
    await hass.async_start()
    (folder / "ready").touch()
    asked_to_stop = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asked_to_stop.set)
    await asked_to_stop.wait()
    await hass.async_stop()


if __name__ == "__main__":
    sys.addaudithook(refuse_other_hosts)
    # It finds its own address by aiming a socket at a public one.
    network.async_get_source_ip = lambda target: LOOPBACK
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
