"""One real Kafka node (KRaft) on loopback, in a temporary folder, and the gate that runs against it."""

import base64
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import httpx
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec
from support import BINARY, TOOLS, Process, Server, eventually, free_port, is_listening, tool

SASL_USER = "gate"
SASL_PASSWORD = "a-broker-password-for-tests"
# As DataHub sets it.
MAX_RECORD = 5 << 20


class Broker:
    """`with Broker() as broker`. `address` is open to all; with `certificates`, `secure_address` wants TLS and SASL."""

    def __init__(self, certificates=None, java_options=("-Xmx512m", "-XX:TieredStopAtLevel=1")):
        self.certificates, self.java_options, self.process = certificates, java_options, None
        self.port, self.secure_port, self.controller_port = free_port(), free_port(), free_port()
        self.address, self.secure_address = f"127.0.0.1:{self.port}", f"127.0.0.1:{self.secure_port}"
        self.client_settings = {"bootstrap.servers": self.address, "log_level": 2, "enable.metrics.push": False}

    def __enter__(self):
        assert list((TOOLS / "kafka").glob("kafka_*.jar")), "Kafka is not installed; run .ci/install"
        self.directory = Path(tempfile.mkdtemp(prefix="portcullis-kafka-"))
        try:
            self._format()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.directory)

    def _java(self, *args):
        return [tool("java"), *self.java_options, "-XX:+UseSerialGC", "-cp", f"{TOOLS}/kafka/*", *args]

    def _format(self):
        listeners = f"PLAINTEXT://{self.address}" + (f",SASL_SSL://{self.secure_address}" if self.certificates else "")
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{self.controller_port}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{self.controller_port}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL",
            "log.dirs": self.directory / "data",
            "log.cleaner.dedupe.buffer.size": 4 << 20,
            "auto.create.topics.enable": "false",
            "message.max.bytes": MAX_RECORD,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
        }
        if self.certificates:
            keystore = self.directory / "keystore.pem"
            keystore.write_text(Path(self.certificates.key).read_text() + Path(self.certificates.cert).read_text())
            login = (
                f'org.apache.kafka.common.security.plain.PlainLoginModule required user_{SASL_USER}="{SASL_PASSWORD}";'
            )
            settings |= {"ssl.keystore.type": "PEM", "ssl.keystore.location": keystore}
            settings |= {"sasl.enabled.mechanisms": "PLAIN", "listener.name.sasl_ssl.plain.sasl.jaas.config": login}
        self.config_path = self.directory / "server.properties"
        self.config_path.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        cluster_id = base64.urlsafe_b64encode(b"portcullis-tests").decode().rstrip("=")
        command = self._java("kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", self.config_path)
        done = subprocess.run(command, cwd=self.directory, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        """Keeps the ports and the data."""
        self.process = Process(self._java("kafka.Kafka", self.config_path), self.directory, "kafka", cwd=self.directory)
        self.process.wait_until(lambda: is_listening(self.port), 300)
        self.admin = AdminClient(self.client_settings)
        self.process.wait_until(lambda: self.admin.list_topics(timeout=120).brokers)

    def stop(self, how=signal.SIGKILL):
        self.admin = None
        if self.process:
            self.process.stop(how)

    def new_topics(self, partitions=1, names=None, **output_settings):
        """Makes a gate's three topics, and returns its `kafka` section."""
        prefix = uuid.uuid4().hex[:8]
        names = names or {key: f"{prefix}-{key}" for key in ["untrustedTopic", "trustedTopic", "deadLetterTopic"]}
        topics = [
            NewTopic(name, partitions, 1, config={} if key == "untrustedTopic" else output_settings)
            for key, name in names.items()
        ]
        for created in self.admin.create_topics(topics).values():
            created.result(120)
        for name in names.values():
            eventually(lambda name=name: self._has_leaders(name, partitions), what=f"the topic {name}")
        return {"brokers": self.address, "group": prefix} | names

    def _has_leaders(self, topic, partitions):
        try:
            return len(self.ends(topic)) == partitions
        except KafkaException:
            return False

    def producer(self, **settings):
        defaults = {"message.max.bytes": MAX_RECORD, "enable.idempotence": True}
        return Producer(self.client_settings | defaults | settings)

    def consumer(self, **settings):
        defaults = {"group.id": "reader", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
        return Consumer(self.client_settings | defaults | settings)

    def ends(self, topic):
        """The next offset of each partition."""
        partitions = sorted(self.admin.list_topics(topic, timeout=60).topics[topic].partitions)
        asked = self.admin.list_offsets({TopicPartition(topic, number): OffsetSpec.latest() for number in partitions})
        found = {partition.partition: answer.result(60).offset for partition, answer in asked.items()}
        return [found[number] for number in partitions]

    def committed(self, group):
        """The sum of a group's committed offsets."""
        asked = self.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])[group]
        return sum(max(partition.offset, 0) for partition in asked.result(60).topic_partitions)

    def read(self, topic, at_least=0, start=0):
        """Waits until the topic holds this many records, and returns all from offset `start` of each partition."""
        eventually(lambda: sum(self.ends(topic)) >= at_least, 120, f"{at_least} records in {topic}")
        ends, records = self.ends(topic), []
        consumer = self.consumer()

        def all_read():
            records.extend(consumer.consume(10_000, 0.02))
            return len(records) >= sum(end - start for end in ends)

        try:
            consumer.assign([TopicPartition(topic, number, start) for number in range(len(ends))])
            eventually(all_read, 120, f"the records of {topic}")
        finally:
            consumer.close()
        assert not [record.error() for record in records if record.error()]
        return records


class Gate(Server):
    """`portcullis kafka`, with the config, secrets and command line of a `Server`."""

    def start(self):
        log = self.directory / "portcullis.log"
        earlier = log.read_text(errors="replace").count('"consuming"') if log.exists() else 0
        self.launch().process.wait_until(lambda: self.events("consuming")[earlier:], 300)
        return self

    def admin(self, route):
        """Asks `server.adminListen`."""
        url = self.process.wait_until(lambda: self.events("serving health and metrics"))[-1]["url"]
        return httpx.get(f"{url}/_auth/{route}", timeout=60, trust_env=False)

    def metric(self, name):
        return int(self.admin("metrics").text.split(f"\nportcullis_{name} ")[1].split()[0])

    def launch(self):
        """Starts it without waiting."""
        self.process = Process([*self.prefix, BINARY, "kafka", *self.flags], self.directory, "portcullis", env=self.env)
        return self
