"""A stand-in for Home Assistant's WebSocket API. tests/peers has the real one."""

import contextlib

from aiohttp import web

from tests.support import free_port

TOKEN = "a-made-up-token"


class FakeHomeAssistant:
    def __init__(self, folder, temperature_unit="°C"):
        self.port, self.temperature_unit = free_port(), temperature_unit
        self.token_file = folder / "token"
        self.token_file.write_text(TOKEN)
        self.settings = {"url": f"http://127.0.0.1:{self.port}", "token": {"file": str(self.token_file)}}
        self.states, self.calls, self.logins = {}, [], 0
        self.obeys = self.answers = True
        self._subscriptions = []

    async def set(self, entity, state=None, unit=None, **attributes):
        attributes |= {"unit_of_measurement": unit} if unit else {}
        old = self.states.get(entity)
        change = {"a": attributes} | ({} if state is None else {"s": str(state)})
        self.states[entity] = {**old, **change, "a": old["a"] | attributes} if old else change
        event = {"c": {entity: {"+": change}}} if old else {"a": {entity: change}}
        for socket, number, entities in self._subscriptions:
            if entity in entities and not socket.closed:
                await socket.send_json({"id": number, "type": "event", "event": event})

    async def _serve(self, request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_json({"type": "auth_required"})
        self.logins += 1
        is_known = (await socket.receive_json())["access_token"] == TOKEN
        await socket.send_json({"type": "auth_ok" if is_known else "auth_invalid"})
        with contextlib.suppress(ConnectionError):
            async for message in socket:
                if is_known and self.answers:
                    await self._answer(socket, message.json())
        return socket

    async def _answer(self, socket, asked):
        kind, reply = asked["type"], {"id": asked["id"], "type": "result", "success": True}
        results = {
            "get_config": {"unit_system": {"temperature": self.temperature_unit}},
            "get_states": [
                {"entity_id": entity, "state": state["s"], "attributes": state["a"]}
                for entity, state in self.states.items()
            ],
        }
        await socket.send_json(
            reply | ({"type": "pong"} if kind == "ping" else {"result": results.get(kind)})
        )
        if kind == "subscribe_entities":
            self._subscriptions.append((socket, asked["id"], asked["entity_ids"]))
            added = {entity: self.states[entity] for entity in asked["entity_ids"] if entity in self.states}
            await socket.send_json({"id": asked["id"], "type": "event", "event": {"a": added}})
        if kind == "call_service":
            entity, service, data = asked["target"]["entity_id"], asked["service"], asked["service_data"]
            self.calls.append((entity, service, *data.values()))
            if self.obeys and service == "set_temperature":
                await self.set(entity, **data)
            elif self.obeys:
                await self.set(entity, *data.values() or [service.removeprefix("turn_")])

    async def __aenter__(self):
        app = web.Application()
        app.router.add_get("/api/websocket", self._serve)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()
