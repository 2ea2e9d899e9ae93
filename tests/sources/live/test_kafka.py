"""Ticks from a topic on a real Kafka-protocol broker."""

import asyncio
import json
import runpy
import ssl
import time

import numpy as np
import pytest
from aiokafka import AIOKafkaConsumer

from craft_connectors.kafka import topic_feed
from craft_connectors.kafka.brokers import consumer_options
from craft_connectors.kafka.partition_merge import OffsetTick, PartitionMerge
from craft_stream.errors import InputError
from craft_stream.market.ticks import Trade
from craft_stream.market.times import SECOND
from tests.support.desk import ROOT, open_desk
from tests.support.digits import as_published
from tests.support.kafka import Broker, gate
from tests.support.live import (
    assert_true_to_tape,
    assert_unbroken,
    in_loop,
    make_certificate,
    plans,
    running,
)
from tests.support.redis_servers import free_port
from tests.support.venues import at, make_tape

PAIR = ("GOLD", "OIL")
TAPE = make_tape(PAIR, 51)


def rows(symbol, start, end):
    own = (t for t in TAPE if t.symbol == symbol and at(start) <= t.time < at(end))
    return [{"symbol": t.symbol, "price": t.price, "size": t.size, "time": t.time} for t in own]


async def write(send, start, end):
    for partition, symbol in enumerate(PAIR):
        await send(partition, rows(symbol, start, end))


def topic_plans(broker, **values):
    usual = {"feed": "kafka", "feed_url": broker.address, "symbols": PAIR, "kafka_wait": "100ms"}
    return plans(**usual | values)


@in_loop
async def test_a_restart_neither_skips_nor_repeats_a_tick(valkey, tmp_path, monkeypatch):
    # Small pages make each partition lag the other in turn. The third stays empty.
    monkeypatch.setattr(topic_feed, "_PAGE", 40)
    async with Broker(tmp_path) as broker, broker.producer() as send:
        await broker.create("ticks", 3)
        await send(0, [b"{", [1], {"symbol": "GOLD", "bid": 2, "ask": 1}])
        for written, reached in [((0, 10.5), 3), ((10.5, 51), 27), ((51, 51), 50)]:
            await write(send, *written)
            async with running(valkey, topic_plans(broker)) as run:
                bars, forecasts = await run.bars(at(reached)), await run.forecasts()
                counters = await run.counted("bad_frame")
    assert [f["seq"] for f in forecasts] == list(range(1, 22))
    assert [counters[cause] for cause in ("bad_frame", "crossed_quote", "late")] == [2, 1, 0]
    assert_unbroken(bars)
    assert_true_to_tape(bars, TAPE, PAIR)


@in_loop
async def test_it_waits_for_its_topic_and_for_a_producer_that_lags(valkey, tmp_path, monkeypatch):
    monkeypatch.setattr(topic_feed, "_LOOK_AGAIN_SECONDS", 0.05)
    async with Broker(tmp_path) as broker, broker.producer() as send:
        await broker.create("tick", 1)
        async with running(valkey, topic_plans(broker, kafka_wait="30s")) as run:
            await run.status(lambda status: "the brokers have 'tick'" in status.report.detail)
            await broker.create("ticks", 2)
            await run.status(lambda status: "'ticks' is empty" in status.report.detail)
            await send(0, rows("GOLD", 0, 9))
            for minute in (0, 3):
                await asyncio.sleep(0.15)
                await send(1, rows("OIL", minute, minute + 3))
            bars = await run.bars(at(5))
    assert_true_to_tape(bars, TAPE, PAIR)


@in_loop
async def test_an_outage_is_reported_and_a_topic_made_anew_is_a_gap(valkey, tmp_path, monkeypatch):
    monkeypatch.setattr(topic_feed, "_ANSWER_SECONDS", 0.5)
    broker = Broker(tmp_path)
    async with running(valkey, topic_plans(broker)) as run:
        for start, end in ((0, 5.5), (9, 11.5)):
            await run.state("feed_down")
            async with broker, broker.producer() as send:
                await broker.create("ticks", 2)
                await write(send, start, end)
                bars = await run.bars(at(int(end)))
    assert [(b.time, b.after_gap) for b in bars[4:]] == [(at(5), 0), (at(10), 1), (at(11), 0)]


@in_loop
async def test_a_live_producers_last_bar_closes_on_the_timer(valkey, tmp_path):
    async with Broker(tmp_path) as broker, broker.producer() as send:
        await broker.create("ticks", 2)
        async with running(valkey, topic_plans(broker, bar="200ms", grace="100ms")) as run:
            started = time.time_ns()
            await send(0, [{"symbol": "GOLD", "bid": 6, "ask": 8}])
            [bar] = await run.bars(started)
    np.testing.assert_equal(bar.close, [7, np.nan])


@in_loop
async def test_tls_with_a_client_certificate_and_sasl(valkey, tmp_path, caplog):
    certificate, tls = make_certificate(tmp_path)
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_verify_locations(certificate)
    access = {"kafka_ca": certificate, "kafka_cert": certificate, "kafka_sasl": "plain"}
    access |= {"kafka_user": "risk", "kafka_password": "right"}
    async with Broker(tmp_path, free_port()) as broker, gate(broker, tls, ("risk", "right")):
        [plan] = topic_plans(broker, **access)
        broker.client_options = consumer_options(plan.options.feed)
        await broker.create("ticks", 2)
        async with broker.producer() as send:
            await write(send, 0, 2.5)
        async with running(valkey, topic_plans(broker, **access | {"kafka_ca": None})) as run:
            await run.status(lambda status: "CERTIFICATE_VERIFY" in status.report.detail)
        async with running(
            valkey, topic_plans(broker, **access | {"kafka_password": "hunter2"})
        ) as run:
            with pytest.raises(InputError, match="Kafka refused access") as failure:
                await asyncio.wait_for(run.task, 20)
        async with running(valkey, [plan]) as run:
            assert_true_to_tape(await run.bars(at(2)), TAPE, PAIR)
    assert "hunter2" not in caplog.text + str(failure.value)


def merge_of(*partitions, wait=5):
    """Each partition has been read to its end, with ticks at these seconds."""
    merge = PartitionMerge({str(n): 0 for n in range(len(partitions))}, wait * SECOND, SECOND, 0)
    batches = {
        str(n): [
            OffsetTick(i, Trade(str(n), round(s * SECOND), 1.0)) for i, s in enumerate(seconds)
        ]
        for n, seconds in enumerate(partitions)
    }
    merge.add(batches, 0)
    for partition in merge.partitions.values():
        partition.has_backlog = False
    return merge


def seconds(ticks):
    return [tick.time / SECOND for tick in ticks]


def test_a_busy_partition_is_waited_for_but_only_so_long_and_a_thin_one_is_not():
    merge = merge_of([1, 1.1, 1.2], [1.15, 1.3, 1.4])
    assert seconds(merge.take(4.9)) == [1, 1.1, 1.15, 1.2] and merge.position == {
        "0": "3",
        "1": "1",
    }
    assert seconds(merge.take(5)) == [1.3, 1.4]
    assert seconds(merge_of([1, 11, 21], [21.1, 21.2]).take(0))[-1] == 21.2
    assert seconds(merge_of([1, 11, 21], [25, 25.1]).take(0))[-1] == 21


def test_one_wrong_stamp_neither_blocks_its_partition_nor_lets_it_run_ahead():
    taken = seconds(merge_of([1, 9e9, 3, 5, 0, 7], [2, 4, 6, 8]).take(60))
    assert [second for second in taken if 0 < second < 9e9] == [1, 2, 3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"feed_url": None}, "needs its brokers"),
        ({"feed_url": "kafka://user:hunter2@127.0.0.1:0"}, "needs its brokers, as in [^@]*$"),
        ({"kafka_user": "me"}, "go together"),
        ({"kafka_ca": __file__}, "not a readable PEM"),
        ({"kafka_cert": "nowhere.pem"}, "not a PEM certificate"),
        ({"stream": "ticks-{symbol}"}, "a Kafka topic is named with"),
    ],
)
def test_mistakes_are_refused_before_anything_starts(values, message):
    with pytest.raises(InputError, match=message):
        plans(**{"feed": "kafka", "feed_url": "127.0.0.1:0", "symbols": PAIR} | values)


@in_loop
async def test_the_example_forwards_forecasts_to_a_topic(valkey, tmp_path):
    forward = runpy.run_path(str(ROOT / "examples" / "forward_to_kafka.py"))["forward"]
    async with Broker(tmp_path) as broker, open_desk(valkey) as desk:
        await broker.create("forecasts", 1)
        panel = await desk.panel().until(3)
        url = desk.gateway.stream_url("main") + "&after=0"
        forwarding = asyncio.create_task(forward(url, "main", broker.address, "forecasts"))
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 50} | broker.client_options
        async with AIOKafkaConsumer("forecasts", **options) as consumer:
            messages = [await consumer.getone() for _ in range(3)]
        await panel.end()
        await forwarding
    for seq, message in enumerate(messages, 1):
        sent = panel.forecasts[seq].message()
        found = json.loads(message.value)
        assert (message.key, found["seq"], found["schema"]) == (b"main", seq, 1)
        assert found["returns"]["quantiles"] == as_published(sent["returns"]["quantiles"])
