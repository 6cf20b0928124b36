//! The slow lane: threads of their own for calls that outlast their first slice.
//!
//! Most calls end within one slice, and run where the request is, with no hand-over. The rest move
//! here, where the kernel shares the cores between them and the request threads.

use std::{pin::Pin, sync::LazyLock, task::Poll};

use tokio::{runtime::Runtime, task::JoinSet};

static LANE: LazyLock<std::io::Result<Runtime>> =
    LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().thread_name("portcullis-guest").enable_all().build());

/// `None` if the lane has no threads, or the call panicked. Dropping this future ends the call.
/// The caller boxes it, so that its kilobytes of state are written once.
pub(super) async fn run<T: Send + 'static>(mut call: Pin<Box<impl Future<Output = T> + Send + 'static>>) -> Option<T> {
    if let Poll::Ready(finished) = std::future::poll_fn(|context| Poll::Ready(call.as_mut().poll(context))).await {
        return Some(finished);
    }
    let mut task = JoinSet::new();
    task.spawn_on(call, LANE.as_ref().ok()?.handle());
    task.join_next().await?.ok()
}
