"""Connecting to Kafka brokers, with TLS and SASL."""

import asyncio
import logging
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from craft_stream import net
from craft_stream.errors import InputError
from craft_stream.market.feed import LoginRefusedError, TryAgainError
from craft_stream.market.settings import FeedSettings

Consumer = Any
"""An ``AIOKafkaConsumer``."""

FETCH_MILLISECONDS = 100
_REQUEST_MILLISECONDS = 10_000
_METADATA_MILLISECONDS = 10_000
_BROKER = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:]+\])(?::\d{1,5})?")


def consumer_options(settings: FeedSettings) -> dict[str, Any]:
    """Checks the settings, and gives them as aiokafka's keywords."""
    try:
        import aiokafka  # noqa: F401
    except ImportError:
        raise InputError("--feed kafka needs aiokafka: install craft-stream[kafka]") from None
    brokers = [
        part.strip().removeprefix("kafka://") for part in (settings.feed_url or "").split(",")
    ]
    if not all(map(_BROKER.fullmatch, brokers)):
        raise InputError("--feed kafka needs its brokers, as in --feed-url host1:9092,host2:9092")
    credentials = (settings.kafka_sasl, settings.kafka_user, settings.kafka_password)
    if any(credentials) and not all(credentials):
        raise InputError("--kafka-sasl, --kafka-user and --kafka-password go together")
    options: dict[str, Any] = {"bootstrap_servers": brokers, "security_protocol": "PLAINTEXT"}
    if settings.kafka_tls or settings.kafka_ca or settings.kafka_cert:
        options |= {"security_protocol": "SSL", "ssl_context": _tls_context(settings)}
    if settings.kafka_sasl and settings.kafka_password:
        options |= {
            "security_protocol": f"SASL_{options['security_protocol']}",
            "sasl_mechanism": settings.kafka_sasl.upper(),
            "sasl_plain_username": settings.kafka_user,
            "sasl_plain_password": settings.kafka_password.get_secret_value(),
        }
    return options


def _tls_context(settings: FeedSettings) -> ssl.SSLContext:
    try:
        ca = settings.kafka_ca
        context = ssl.create_default_context(cafile=ca) if ca else net.new_tls_context()
    except OSError:
        raise InputError(
            f"--kafka-ca {settings.kafka_ca}: not a readable PEM certificate"
        ) from None
    try:
        if settings.kafka_cert:
            # An empty password, or OpenSSL would prompt for one and hang a service.
            context.load_cert_chain(settings.kafka_cert, password="")
    except OSError:
        raise InputError(
            f"--kafka-cert {settings.kafka_cert}: not a PEM certificate with its unencrypted key"
        ) from None
    return context


class _LastComplaint(logging.Handler):
    """aiokafka logs why a connection failed, many times over, and raises only that it did."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()


@asynccontextmanager
async def open_consumer(options: dict[str, Any]) -> AsyncIterator[Consumer]:
    """One in no group: the panel's lease decides who reads, and its cursor holds the offsets."""
    from aiokafka import AIOKafkaConsumer, errors

    library_logger, complaint = logging.getLogger("aiokafka"), _LastComplaint(logging.WARNING)
    library_logger.propagate = False
    library_logger.addHandler(complaint)
    consumer = AIOKafkaConsumer(
        **options,
        client_id="craft-stream",
        enable_auto_commit=False,
        auto_offset_reset="none",
        isolation_level="read_committed",
        fetch_max_wait_ms=FETCH_MILLISECONDS,
        request_timeout_ms=_REQUEST_MILLISECONDS,
        metadata_max_age_ms=_METADATA_MILLISECONDS,
    )
    try:
        try:
            await consumer.start()
        except KeyError:  # how aiokafka fails on a broker's refusal of a SCRAM login
            raise LoginRefusedError("Kafka refused the login") from None
        yield consumer
    except (errors.KafkaError, OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        is_vague = isinstance(error, errors.KafkaConnectionError | TimeoutError)
        cause = (is_vague and complaint.text) or str(error) or "no answer in time"
        if re.search("Sasl|SASL|Authenticat|Authoriz", f"{type(error).__name__} {cause}"):
            raise LoginRefusedError(f"Kafka refused access: {cause}") from None
        raise TryAgainError(f"Kafka is not available: {cause}") from None
    finally:
        await _stop(consumer)
        library_logger.removeHandler(complaint)


async def _stop(consumer: Consumer) -> None:
    """During an outage, ``stop`` can raise the cancellation of one of aiokafka's own tasks."""
    [failure] = await asyncio.gather(consumer.stop(), return_exceptions=True)
    if failure and (client := getattr(consumer, "_client", None)):
        await asyncio.gather(client.close(), return_exceptions=True)
