"""Background work ends when it is told to."""

import asyncio
from contextlib import suppress

from ems.service.hardware.contact import Tasks


async def test_work_whose_cancellation_a_library_swallows_still_ends():
    async def retrying():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.Event().wait()

    tasks = Tasks()
    work = tasks.spawn(retrying())
    await asyncio.sleep(0)
    ended, _ = await asyncio.wait([asyncio.create_task(tasks.cancel())], timeout=60)
    assert ended
    assert work.cancelled()
