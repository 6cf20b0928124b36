"""The Kafka gate's promises over a stream: order, groups, crashes, outages and broker security."""

import json
import signal

import pytest
from broker import SASL_PASSWORD, SASL_USER, Gate
from certificates import make_certificates
from gates import ADA, Topics, headers_of
from gates import broker as broker
from gates import gate as gate
from relay import Relay
from stores import KEY_HEADER, refusal_to_start, revoke, upload_keys
from stores import postgres as postgres
from support import bearer, eventually, sign

FORGED = bearer(sign("ada", key="another-key-" * 4))
# A killed gate keeps its partitions until its session ends.
SHORT_SESSION = {"session.timeout.ms": "3000", "heartbeat.interval.ms": "300"}


def is_genuine(number):
    return number % 7 != 0


def send_stream(topics, numbers, partitions):
    for number in numbers:
        key = f"key{number % 10}".encode() if number % 2 else None
        topics.send({"n": number}, ADA if is_genuine(number) else FORGED, key=key, partition=number % partitions)
    topics.flush()


def numbers_of(records):
    return [json.loads(record.value())["n"] for record in records]


def assert_all_arrived_in_order(topics, count, partitions):
    """Repeats are allowed. Returns the trusted topic's records."""
    eventually(lambda: topics.broker.committed(topics.section["group"]) == count, 120, "all offsets to be committed")
    trusted, dead = topics.broker.read(topics.trusted), topics.broker.read(topics.dead)
    for records, genuine in [(trusted, True), (dead, False)]:
        for partition in range(partitions):
            arrived = numbers_of(record for record in records if record.partition() == partition)
            expected = [number for number in range(partition, count, partitions) if is_genuine(number) == genuine]
            assert list(dict.fromkeys(arrived)) == expected
    assert {headers_of(record)["x-portcullis-actor"] for record in trusted} == {"ada"}
    return trusted


def test_keys_and_order_are_kept_and_a_clean_restart_repeats_nothing(broker, gate):
    topics = Topics(broker, 3)
    running = gate(topics.section)
    send_stream(topics, range(1500), 3)
    broker.read(topics.trusted, 1)
    assert running.stop(signal.SIGTERM) == 0
    send_stream(topics, range(1500, 2100), 3)
    running.start()
    trusted = assert_all_arrived_in_order(topics, 2100, 3)
    assert len(trusted) == 1800
    for record, number in zip(trusted, numbers_of(trusted), strict=True):
        assert record.key() == (f"key{number % 10}".encode() if number % 2 else None)


def test_two_gates_share_a_group_and_one_takes_over(broker, gate):
    topics = Topics(broker, 4)
    gates = [gate(topics.section | {"properties": SHORT_SESSION}) for _ in range(2)]

    def shares():
        group = topics.section["group"]
        members = broker.admin.describe_consumer_groups([group])[group].result(60).members
        return [len(member.assignment.topic_partitions) for member in members]

    eventually(lambda: shares() == [2, 2], 60, "the partitions to be shared")
    send_stream(topics, range(280), 4)
    assert_all_arrived_in_order(topics, 280, 4)
    assert all(each.events("record refused") for each in gates)
    gates[0].stop()
    send_stream(topics, range(280, 560), 4)
    assert_all_arrived_in_order(topics, 560, 4)


def test_a_kill_in_mid_stream_loses_nothing_and_passes_nothing_forged(broker, gate):
    topics = Topics(broker, 2)
    # A long linger keeps records read but undelivered for most of the time, over several commits.
    holding = {"linger.ms": "700", "auto.commit.interval.ms": "50"}
    running = gate(topics.section | {"properties": SHORT_SESSION | holding})
    sent = 0

    def feed_until(condition):
        def step():
            nonlocal sent
            send_stream(topics, range(sent, sent + 20), 2)
            sent += 20
            return condition()

        eventually(step, 90)

    for _ in range(2):
        committed = broker.committed(topics.section["group"])
        feed_until(lambda committed=committed: broker.committed(topics.section["group"]) > committed)
        target = sent + 200
        feed_until(lambda target=target: sent >= target)
        running.stop()
        assert broker.committed(topics.section["group"]) < sent, "the gate was not in mid-stream"
        running.start()
    assert_all_arrived_in_order(topics, sent, 2)


def test_it_outlasts_a_restart_of_the_broker(broker, gate):
    topics = Topics(broker)
    gate(topics.section | {"properties": {"reconnect.backoff.max.ms": "200"}})
    send_stream(topics, range(700), 1)
    broker.stop()
    broker.start()
    send_stream(topics, range(700, 770), 1)
    assert_all_arrived_in_order(topics, 770, 1)


def test_a_record_that_the_broker_refuses_stops_the_gate_with_its_offset_uncommitted(broker, gate):
    topics = Topics(broker, **{"max.message.bytes": "2000"})
    running = gate(topics.section)
    topics.send({"filler": "x" * 5000}, ADA)
    topics.flush()
    assert running.process.popen.wait(60) == 1
    assert "cannot deliver partition 0, offset 0" in running.log
    assert broker.committed(topics.section["group"]) == 0

    # The documented cure.
    gate(topics.section | {"properties": {"message.max.bytes": "1500"}})
    assert headers_of(broker.read(topics.dead, 1)[0])["x-portcullis-code"] == "too_large"


def test_revocations_and_uploads_reach_a_running_gate(broker, gate, postgres, serve):
    topics, store = Topics(broker), postgres.new_database()
    server, _ = serve({"store": store}), gate(topics.section, store=store)
    issued = server.issue("ada")
    token = bearer(issued["accessToken"])
    topics.accepted(headers=token)
    revoke(server, issued)
    upload_keys(server, "robot")
    # The guest came last, so once it is there, so is the revocation.
    eventually(lambda: topics.outcome(lambda: topics.send(headers=KEY_HEADER))[0], 120, "the guest")
    assert headers_of(topics.refused(headers=token))["x-portcullis-code"] == "revoked"


def test_it_waits_while_an_entry_is_unavailable(broker, gate, postgres, serve):
    topics, store = Topics(broker), postgres.new_database()
    server = serve({"store": store})
    with Relay(postgres.port) as relay:
        running = gate(topics.section, store=store.replace(f":{postgres.port}/", f":{relay.port}/"))
        relay.cut("closed")
        topics.send({"n": 0}, bearer(server.issue("ada")["accessToken"]))
        topics.send({"n": 1}, ADA)
        topics.flush()
        eventually(lambda: running.events("waiting to try this record again"), 60)
        assert running.stop(signal.SIGTERM) == 0
        assert (broker.ends(topics.trusted), broker.committed(topics.section["group"])) == ([0], 0)

        relay.mend()
        running.start()
        assert numbers_of(broker.read(topics.trusted, 2)) == [0, 1]
        relay.cut("closed")
        topics.send({"n": 2}, bearer(server.issue("ada")["accessToken"]))
        topics.send({"n": 3}, ADA)
        topics.flush()
        eventually(lambda: running.events("waiting to try this record again")[1:], 60)
        relay.mend()
        assert numbers_of(broker.read(topics.trusted, 4)) == [0, 1, 2, 3]
    assert broker.ends(topics.dead) == [0]


def secured(broker, topics, **changes):
    properties = {"security.protocol": "SASL_SSL", "ssl.ca.location": broker.certificates.ca}
    properties |= {"sasl.mechanism": "PLAIN", "sasl.username": SASL_USER, "sasl.password": SASL_PASSWORD}
    return topics.section | {"brokers": broker.secure_address, "properties": properties | changes}


def test_tls_and_sasl(broker, gate):
    topics = Topics(broker)
    running = gate(secured(broker, topics))
    topics.accepted(headers=ADA)
    assert SASL_PASSWORD not in running.log


def test_a_wrong_password_or_authority_is_explained(broker, tmp_path):
    topics = Topics(broker)
    faults = {
        "Invalid username or password": {"sasl.password": f"{SASL_PASSWORD}-wrong"},
        "certificate verify failed": {"ssl.ca.location": make_certificates(tmp_path / "other").ca},
    }
    for number, (reason, change) in enumerate(faults.items()):
        refused = Gate(tmp_path / str(number), {"kafka": secured(broker, topics, **change)}).launch()
        try:
            eventually(lambda refused=refused, reason=reason: reason in refused.log, 60, reason)
        finally:
            refused.stop()
        assert SASL_PASSWORD not in refused.log and not refused.events("consuming")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"properties": {"sasl.pasword": SASL_PASSWORD}}, "does not know `sasl.pasword`"),
        ({"properties": {"security.protocol": SASL_PASSWORD}}, "refuses its value"),
        ({"properties": {"acks": "0"}}, "`acks` is the gate's to set"),
        ({"properties": {"enable.auto.offset.store": "true"}}, "the gate's to set"),
        ({"trustedTopic": "same", "untrustedTopic": "same"}, "must differ"),
        ({"deadLetterTopic": "missing", "properties": {"topic.metadata.propagation.max.ms": "0"}}, "does not exist"),
    ],
)
def test_bad_settings_are_refused(broker, tmp_path, change, reason):
    said = refusal_to_start(Gate(tmp_path, {"kafka": broker.new_topics() | change}), ["kafka"])
    assert reason in said
    assert SASL_PASSWORD not in said
