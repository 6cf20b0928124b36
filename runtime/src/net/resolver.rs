//! Looks up host names, a few at a time.
//!
//! Each look-up holds one of Tokio's blocking threads, which no timeout frees. Without a limit, a name
//! server that hangs would take them all, and SQLite and sign-in need them too.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use hyper_util::client::legacy::connect::dns::Name;
use tokio::sync::Semaphore;

/// For each client, so that one host's trouble is no other's.
const MAX_LOOKUPS: usize = 16;

#[derive(Clone)]
pub(crate) struct Resolver(Arc<Semaphore>);

impl Resolver {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_LOOKUPS)))
    }
}

impl tower_service::Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<Self::Response>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let turns = self.0.clone();
        Box::pin(async move {
            let turn = turns.acquire_owned().await;
            let look_up = move || {
                let _turn = turn;
                (name.as_str(), 0).to_socket_addrs()
            };
            tokio::task::spawn_blocking(look_up).await?
        })
    }
}
