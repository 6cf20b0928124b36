//! Accepts connections, and holds each to its limits.

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::body::Body;
use http::HeaderValue;
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::{Server, unread::Drained};
use crate::{
    config::Tls,
    error::{Error, Result},
    files, net,
};

const MAX_CONNECTIONS: u32 = 16_384;
const MAX_HEAD: u32 = 64 << 10;
/// For a TLS handshake and for a request's headers. hyper also counts the wait for the next request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a connection is looked at, and closed if nothing has happened on it since.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

/// The other end of a connection.
pub(crate) struct Peer {
    /// `None` on the local socket, which only our own user can reach.
    pub(super) address: Option<(IpAddr, HeaderValue)>,
    pub(super) tls: bool,
    /// A WebSocket keeps this after hyper has let go.
    _slot: Option<OwnedSemaphorePermit>,
}

impl Peer {
    pub(crate) fn local() -> Arc<Self> {
        Arc::new(Self { address: None, tls: false, _slot: None })
    }
}

pub(crate) fn tls_acceptor(settings: &Tls) -> Result<TlsAcceptor> {
    let key = PrivateKeyDer::from_pem_slice(files::read_text(&settings.key_file.0, files::MAX_TEXT)?.as_bytes())
        .map_err(|_| {
            Error::invalid(format_args!(
                "keyFile: {} holds no unencrypted PEM private key",
                settings.key_file.0.display()
            ))
        })?;
    let certificates = net::certificates(&settings.cert_file)?;
    let mut config = rustls::ServerConfig::builder_with_provider(net::crypto())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, key))
        .map_err(|error| Error::invalid(format_args!("the certificate and key do not work together: {error}")))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

/// Serves until `stop` changes, and then lets the requests under way finish.
pub(crate) async fn serve(
    server: Arc<Server>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    mut stop: watch::Receiver<()>,
) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    loop {
        let next = async { (slots.clone().acquire_owned().await.ok(), listener.accept().await) };
        let (slot, (stream, address)) = tokio::select! {
            _ = stop.changed() => break,
            next = next => match next {
                (slot, Ok(accepted)) => (slot, accepted),
                (_, Err(error)) => {
                    tracing::warn!(cause = error.to_string(), "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            },
        };
        let _ = stream.set_nodelay(true);
        let ip = address.ip().to_canonical();
        let peer = Arc::new(Peer {
            address: Some((ip, crate::actor::header_value(&ip.to_string()))),
            tls: tls.is_some(),
            _slot: slot,
        });
        let (server, stop) = (server.clone(), stop.clone());
        match tls.clone() {
            None => tokio::spawn(connection(server, stream, peer, stop)),
            Some(tls) => tokio::spawn(async move {
                if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, tls.accept(stream)).await {
                    connection(server, stream, peer, stop).await;
                }
            }),
        };
    }
    drop(listener);
    if timeout(DRAIN_TIMEOUT, slots.acquire_many(MAX_CONNECTIONS)).await.is_err() {
        tracing::warn!("closing the connections that are still open after 15 s");
    }
}

pub(super) async fn connection(
    server: Arc<Server>,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Arc<Peer>,
    mut stop: watch::Receiver<()>,
) {
    let shared = Arc::new((server, peer, AtomicBool::new(false)));
    let service = hyper::service::service_fn(|request| {
        let shared = shared.clone();
        async move {
            let (server, peer, active) = &*shared;
            active.store(true, Relaxed);
            let response = server.handle(Drained::wrap(request), peer).await;
            // The body keeps a reference, by which the watchdog knows that a reply is still going out.
            let hold = |body: Body| {
                Body::new(body.map_err(move |error| {
                    let _ = &shared;
                    error
                }))
            };
            Ok::<_, Infallible>(if response.body().is_end_stream() { response } else { response.map(hold) })
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // Most replies are one small piece, for which a plain write is the cheaper system call.
    builder
        .http1()
        .writev(false)
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD as usize);
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_header_list_size(MAX_HEAD)
        .max_concurrent_streams(200)
        .keep_alive_interval(IDLE_TIMEOUT / 2);
    let mut connection = pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));

    // hyper has no deadline for the bytes by which it tells HTTP/1 from HTTP/2, nor for HTTP/2 headers.
    let watchdog = async {
        sleep(HEAD_TIMEOUT).await;
        while shared.2.swap(false, Relaxed) || Arc::strong_count(&shared) > 1 {
            sleep(IDLE_TIMEOUT).await;
        }
    };
    let grace = tokio::select! {
        biased;
        _ = &mut connection => return,
        _ = stop.changed() => DRAIN_TIMEOUT,
        () = watchdog => Duration::from_secs(1),
    };
    connection.as_mut().graceful_shutdown();
    let _ = timeout(grace, connection).await;
}
