"""How fast a revocation spreads, and the Kafka gate beside a plain copy. Run it with `just bench`."""

import io
import json
import statistics
import time

import fastavro
from broker import Broker, Gate
from confluent_kafka import TopicPartition
from datahub.emitter.mcp import MetadataChangeProposalWrapper
from datahub.metadata.schema_classes import DatasetPropertiesClass, SystemMetadataClass
from datahub.metadata.schemas import getMetadataChangeProposalSchema
from load import LOAD_CORE, ROUNDS, SERVER_CORE, pinned, spread
from postgres import Postgres
from stage import main
from support import SYSTEM, bearer, eventually, sign

BOTH_CORES = f"{SERVER_CORE},{LOAD_CORE}"
RECORDS = 1_000_000


def revocation_spread(stage):
    config = {"store": stage.enter_context(Postgres()).new_database()}
    first, *others = (stage.portcullis(config, cores=BOTH_CORES) for _ in range(3))
    milliseconds = []
    for _ in range(300):
        token = first.issue("ada")
        headers = bearer(token["accessToken"])
        assert [node.whoami(headers) for node in others] == ["ada", "ada"]
        started = time.monotonic()
        assert first.http.delete(f"/_auth/api/tokens/{token['id']}", headers=SYSTEM).status_code == 204
        for node in others:
            while node.whoami(headers) != "revoked":
                assert time.monotonic() < started + 10
        milliseconds.append((time.monotonic() - started) * 1000)
    p99 = statistics.quantiles(milliseconds, n=100)[98]
    print("\nFrom sending a revocation to one node until both others refuse the token, 300 times")
    print(f"  {spread(milliseconds, '.1f')} ms, p99 {p99:.1f} ms")


def json_record():
    """The payload, and the record's headers, which hold the token."""
    aspect = {"contentType": "application/json", "value": json.dumps({"description": "x" * 600})}
    event = {"entityType": "dataset", "changeType": "UPSERT", "aspectName": "datasetProperties", "aspect": aspect}
    return json.dumps(event).encode(), bearer(sign("ada"))


def avro_record():
    """A proposal as DataHub's emitter writes it, with the token inside."""
    urn, aspect = "urn:li:dataset:(urn:li:dataPlatform:hive,orders,PROD)", DatasetPropertiesClass(description="x" * 600)
    proposal = MetadataChangeProposalWrapper(
        entityUrn=urn, aspect=aspect, systemMetadata=SystemMetadataClass()
    ).make_mcp()
    proposal.headers, payload = bearer(sign("ada")), io.BytesIO()
    fastavro.schemaless_writer(payload, json.loads(getMetadataChangeProposalSchema()), proposal.to_obj(tuples=True))
    return b"\0\0\0\0\x10" + payload.getvalue(), {}


def kafka(stage):
    broker, schema = stage.enter_context(Broker(java_options=["-Xmx1g"])), stage.folder() / "proposal.avsc"
    schema.write_text(getMetadataChangeProposalSchema())
    for kind, record in [("JSON", json_record), ("Avro", avro_record)]:
        gate_beside_copy(stage, broker, schema, kind, *record())


def gate_beside_copy(stage, broker, schema, kind, payload, headers):
    source, producer = broker.new_topics()["untrustedTopic"], broker.producer()
    for number in range(RECORDS):
        producer.produce(source, payload, f"dataset{number}", headers=headers)
        if number % 50_000 == 0:
            producer.flush()
    assert producer.flush() == 0
    watcher = broker.consumer()
    stage.callback(watcher.close)

    def rate(start):
        """Counted from the first tenth on, to leave out joining the group."""
        section = broker.new_topics() | {"untrustedTopic": source}
        process, topic = start(section), section["trustedTopic"]

        def delivered():
            return watcher.get_watermark_offsets(TopicPartition(topic, 0), timeout=60)[1]

        early = eventually(lambda: (done := delivered()) > RECORDS / 10 and done, 120)
        started = time.monotonic()
        eventually(lambda: delivered() == RECORDS, 300)
        seconds = time.monotonic() - started
        process.stop()
        broker.admin.delete_topics([topic])[topic].result(60)
        return (RECORDS - early) / seconds

    def gate(section):
        started = Gate(
            stage.folder(),
            {"kafka": section | {"actors": ["ada"], "schemas": {"16": schema}}},
            prefix=pinned(BOTH_CORES),
        ).launch()
        stage.callback(started.stop)
        return started

    def copy(section):
        return stage.peer(BOTH_CORES, "kafka-copy", broker.address, section["group"], source, section["trustedTopic"])

    rate(copy), rate(gate)
    gates, copies = zip(*((rate(gate), rate(copy)) for _ in range(ROUNDS)), strict=True)
    print(f"\n{RECORDS:,} {kind} records of {len(payload)} bytes, each with a token; the broker shares both cores")
    print(f"  the gate      {spread(gates, ',.0f')} records/s\n  a plain copy  {spread(copies, ',.0f')} records/s")
    print(f"  => gate / copy: {spread([ours / theirs for ours, theirs in zip(gates, copies, strict=True)], '.2f')}")


if __name__ == "__main__":
    main(revocation_spread, kafka)
