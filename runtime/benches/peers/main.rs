//! The plain programs that Portcullis is measured beside, with its allocator and on one thread.
//!
//!     peers empty-handler PORT
//!     peers kafka-copy BROKERS GROUP FROM TO

use axum::{Router, routing::any, serve::ListenerExt};
use rdkafka::{
    ClientConfig, Message,
    consumer::{Consumer, StreamConsumer},
    error::{KafkaError, RDKafkaErrorCode},
    producer::{BaseRecord, DefaultProducerContext, ThreadedProducer},
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["empty-handler", port] => {
            let listener = tokio::net::TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
            let app = Router::new()
                .route("/_auth/check", any(async || ()))
                .route("/upstream", any(async || "hello"))
                .with_state(());
            Ok(axum::serve(listener.tap_io(|stream| _ = stream.set_nodelay(true)), app).await?)
        }
        ["kafka-copy", brokers, group, from, to] => copy(brokers, group, from, to).await,
        _ => anyhow::bail!("expected `empty-handler PORT` or `kafka-copy BROKERS GROUP FROM TO`"),
    }
}

/// With the gate's client settings, and none of its checks or book-keeping.
async fn copy(brokers: &str, group: &str, from: &str, to: &str) -> anyhow::Result<()> {
    let config = |pairs: &[(&str, &str)]| -> ClientConfig {
        pairs
            .iter()
            .chain(&[("bootstrap.servers", brokers)])
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect()
    };
    let consumer: StreamConsumer =
        config(&[("group.id", group), ("auto.offset.reset", "earliest"), ("fetch.queue.backoff.ms", "10")]).create()?;
    let producer: ThreadedProducer<DefaultProducerContext> =
        config(&[("enable.idempotence", "true"), ("queue.buffering.max.kbytes", "65536")]).create()?;
    consumer.subscribe(&[from])?;
    loop {
        let message = consumer.recv().await?;
        let mut record = BaseRecord::to(to).partition(message.partition());
        (record.key, record.payload, record.headers) =
            (message.key(), message.payload(), message.headers().map(|headers| headers.detach()));
        while let Err((error, unsent)) = producer.send(record) {
            anyhow::ensure!(error == KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), error);
            record = unsent;
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }
}
