import asyncio

from aiokafka.client import AIOKafkaClient

from nearcast.streams.broker.aiokafka_fixes import fix_aiokafka
from tests.support.brokers import EmbeddedBroker


def test_a_client_whose_only_known_broker_is_gone_finds_another_of_the_configured_ones(tmp_path):
    first = EmbeddedBroker(tmp_path / "first")
    second = EmbeddedBroker(tmp_path / "second")

    async def ports_known_after_the_loss():
        with first:
            client = AIOKafkaClient(bootstrap_servers=[first.address, second.address])
            await client.bootstrap()
        with second:
            assert await client.force_metadata_update()
            await client.close()
        return [broker.port for broker in client.cluster.brokers()]

    fix_aiokafka()
    assert asyncio.run(ports_known_after_the_loss()) == [second.port]
