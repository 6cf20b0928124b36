//! Compiles a guest: from the cache, in a child process, or in this one.

use std::{path::PathBuf, process::Stdio, sync::Arc};

use bytes::Bytes;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
};
use wasmtime::{Engine, component::Component};

use self::CompileError::{Interrupted, Refused};
use super::{
    Sandbox, cache,
    engine::{self, Layout},
    wrap,
};
use crate::{
    error::{Error, Result},
    units::{Size, Span},
};

const MAX_ARTIFACT: u64 = 1 << 30;
/// The child's exit code for "the guest is at fault, and the output says how".
const REFUSED: u8 = 3;

/// A hostile guest can make a compiler hang or eat memory; in a child, that costs only the child.
#[derive(Debug, Clone)]
pub(crate) struct ChildCompiler {
    /// Our own binary.
    pub(crate) program: PathBuf,
    pub(crate) timeout: Span,
    pub(crate) memory: Size,
}

pub(crate) enum CompileError {
    /// These bytes will never compile.
    Refused(Error),
    /// The compiler could not finish, and another try may.
    Interrupted(Error),
}

impl From<CompileError> for Error {
    fn from(error: CompileError) -> Self {
        let (CompileError::Refused(error) | CompileError::Interrupted(error)) = error;
        error
    }
}

impl Sandbox {
    /// `source` is only awaited if the cache lacks `digest`.
    pub(crate) async fn compile(
        self: &Arc<Self>,
        digest: &str,
        source: impl Future<Output = Result<Bytes>>,
    ) -> Result<Compiled, CompileError> {
        if let Some(component) = self.cached(digest).await.map_err(Interrupted)? {
            return Ok(Compiled(component));
        }
        // Before the source is read, so that those who wait do not all hold theirs in memory.
        let (_turn, waited) = match self.compiling.try_acquire() {
            Ok(turn) => (turn, false),
            Err(_) => (self.compiling.acquire().await.expect("the semaphore is never closed"), true),
        };
        // Whoever had the turn may have compiled the same component.
        if waited && let Some(component) = self.cached(digest).await.map_err(Interrupted)? {
            return Ok(Compiled(component));
        }
        let source = source.await.map_err(Interrupted)?;
        wrap::check_magic(&source).map_err(Refused)?;
        let artifact = match &self.child {
            Some(child) => child.compile(self.layout, source).await?,
            None => {
                let compile = self.blocking(move |sandbox| precompile(&sandbox.engine, &source));
                compile.await.map_err(Interrupted)?.map_err(Refused)?
            }
        };
        let digest = digest.to_owned();
        let load = move |sandbox: &Sandbox| {
            // Mapped from the file where possible: the kernel can then share and drop its pages.
            let from_file = sandbox
                .cache
                .as_ref()
                .and_then(|cache| cache.store(&digest, &artifact).and_then(|()| cache.load(&sandbox.engine, &digest)));
            from_file.map_or_else(|| cache::load_bytes(&sandbox.engine, &artifact), Ok)
        };
        self.blocking(load).await.map_err(Interrupted)?.map(Compiled).map_err(|error| {
            if engine::is_host_fault(&error) {
                Interrupted(Error::unavailable(format_args!("cannot load the compiled guest: {error:#}")))
            } else {
                Refused(Error::invalid(format_args!("the guest does not fit the sandbox: {error:#}")))
            }
        })
    }

    async fn cached(self: &Arc<Self>, digest: &str) -> Result<Option<Component>> {
        let digest = digest.to_owned();
        self.blocking(move |sandbox| sandbox.cache.as_ref()?.load(&sandbox.engine, &digest)).await
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T> {
        let sandbox = self.clone();
        tokio::task::spawn_blocking(move || work(&sandbox))
            .await
            .map_err(|error| Error::invalid(format_args!("the compiler crashed: {error}")))
    }
}

/// Machine code for a guest that has not been linked yet.
pub(crate) struct Compiled(pub(super) Component);

fn precompile(engine: &Engine, source: &[u8]) -> Result<Vec<u8>> {
    let artifact = engine.precompile_component(&wrap::component(source)?);
    artifact.map_err(|error| {
        Error::invalid(format_args!("the component is truncated, damaged or not supported: {error:#}"))
    })
}

impl ChildCompiler {
    async fn compile(&self, layout: Layout, source: Bytes) -> Result<Vec<u8>, CompileError> {
        let failed = |error| Interrupted(Error::unavailable(format_args!("cannot run the compiler: {error}")));
        let mut child = Command::new(&self.program)
            .args(["compile-guest", layout.as_str(), &self.memory.0.to_string(), &self.timeout.0.as_secs().to_string()])
            .env_clear()
            // Otherwise the allocator maps 1 GiB as writable at its start, all of which counts against the limit.
            .env("MIMALLOC_ARENA_EAGER_COMMIT", "0")
            // A signal to the server's group must not end an upload that the server would let finish.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .map_err(failed)?;
        let (mut input, output) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let exchange = async {
            // If the child dies early, its status says more than a broken pipe does.
            let _ = input.write_all(&source).await;
            drop(input);
            let mut artifact = Vec::new();
            output.take(MAX_ARTIFACT).read_to_end(&mut artifact).await?;
            Ok((child.wait().await?, artifact))
        };
        let Ok(finished) = tokio::time::timeout(self.timeout.0, exchange).await else {
            return Err(Interrupted(Error::invalid(format_args!(
                "compiling took more than {}; raise `sandbox.compileTimeout`",
                self.timeout
            ))));
        };
        match finished.map_err(failed)? {
            (status, artifact) if status.success() => Ok(artifact),
            (status, mut message) if status.code() == Some(REFUSED.into()) => {
                message.truncate(2048);
                Err(Refused(Error::invalid(String::from_utf8_lossy(&message))))
            }
            (status, _) => Err(Interrupted(Error::invalid(format_args!(
                "the compiler died ({status}), most likely for needing more than {} of memory; raise `sandbox.compileMemory`",
                self.memory
            )))),
        }
    }
}

/// The child's side: returns its exit code and output.
pub(crate) fn compile_as_child(layout: &str, source: &[u8]) -> (u8, Vec<u8>) {
    let layout = if layout == Layout::Compact.as_str() { Layout::Compact } else { Layout::Pooled };
    match engine::for_compiling(layout).map(|engine| precompile(&engine, source)) {
        Ok(Ok(artifact)) => (0, artifact),
        Ok(Err(error)) => (REFUSED, error.to_string().into_bytes()),
        Err(_) => (1, Vec::new()),
    }
}
