import asyncio
from types import SimpleNamespace

from nearcast.streams.worker.inbox import ROOM_BYTES, Inbox


def message(partition, offset, value=b"x"):
    return SimpleNamespace(partition=partition, offset=offset, value=value)


def test_each_partition_comes_whole_and_in_order_and_the_oldest_first():
    async def run():
        inbox = Inbox()
        for offset in range(3):
            await inbox.put(message(7, offset))
            await inbox.put(message(2, offset, None))
        first = await inbox.take()
        await inbox.put(message(7, 3))
        return [first, await inbox.take(), await inbox.take()]

    assert asyncio.run(run()) == [
        (7, [(0, b"x"), (1, b"x"), (2, b"x")]),
        (2, [(0, None), (1, None), (2, None)]),
        (7, [(3, b"x")]),
    ]


def test_a_full_inbox_holds_back_the_next_record_and_an_empty_one_the_taker():
    async def is_waiting(task):
        for _ in range(10):
            await asyncio.sleep(0)
        return not task.done()

    async def run():
        inbox = Inbox()
        taking = asyncio.create_task(inbox.take())
        assert await is_waiting(taking)
        await inbox.put(message(0, 0))
        assert await taking == (0, [(0, b"x")])

        await inbox.put(message(0, 1, bytes(ROOM_BYTES)))
        putting = asyncio.create_task(inbox.put(message(1, 0)))
        assert await is_waiting(putting)
        await inbox.take()
        assert not await is_waiting(putting)
        assert await inbox.take() == (1, [(0, b"x")])

    asyncio.run(run())
