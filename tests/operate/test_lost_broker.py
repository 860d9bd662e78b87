"""A broker that goes away while the client waits on nothing."""

import asyncio
import gc

from ems.service.mqtt.client import WatchfulClient

CONNACK = bytes([0x20, 2, 0, 0])


async def test_its_loss_leaves_no_traceback_in_the_log():
    loop, complaints, connections = asyncio.get_running_loop(), [], []
    loop.set_exception_handler(lambda _, context: complaints.append(context["message"]))

    async def accept(reader, writer):
        await reader.read(100)
        writer.write(CONNACK)
        connections.append(writer)

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        async with WatchfulClient(*server.sockets[0].getsockname()) as client:
            connections[0].close()
            await asyncio.wait([client._disconnected], timeout=30)
            assert client._disconnected.done()
        await asyncio.sleep(0.05)
        del client
        gc.collect()
    assert complaints == []
