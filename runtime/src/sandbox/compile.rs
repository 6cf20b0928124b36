//! Compiles a guest: from the cache, in a child process, or in this one.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Limits, Sandbox,
    artifact::Compiled,
    cache, engine,
    optimise::{Level, Report},
    precompile::{
        CompileError::{self, Died, Interrupted, Refused},
        precompile,
    },
    wrap,
};
use crate::error::{Error, Result};

impl Sandbox {
    pub(crate) fn compiles_in_a_child(&self) -> bool {
        self.child.is_some()
    }

    /// Compiles a guest, calling `source` only if the cache lacks `digest`. If the optimised form does not compile or
    /// does not fit `limits`, the guest is compiled without optimising.
    pub(crate) async fn compile<Source: Future<Output = Result<Bytes>>>(
        self: &Arc<Self>,
        digest: &str,
        level: Level,
        limits: &Limits,
        source: impl Fn() -> Source,
    ) -> Result<Compiled, CompileError> {
        let why = match self.compile_at(digest, level, source()).await {
            Ok(compiled) if let Some(shortfall) = compiled.report.shortfall(limits) => shortfall,
            Err(Refused(_) | Died(_)) if level != Level::Off => "its optimised form did not compile".to_owned(),
            done => return done,
        };
        Ok(Compiled { report: Report::as_it_came(&why), ..self.compile_at(digest, Level::Off, source()).await? })
    }

    async fn compile_at(
        self: &Arc<Self>,
        digest: &str,
        level: Level,
        source: impl Future<Output = Result<Bytes>>,
    ) -> Result<Compiled, CompileError> {
        let name = format!("{digest}-{}", level.as_str());
        if let Some(compiled) = self.cached(&name).await.map_err(Interrupted)? {
            return Ok(compiled);
        }
        // The turn is taken before the source is read, so that waiting guests do not all hold theirs in memory.
        let (_turn, waited) = match self.compiling.try_acquire() {
            Ok(turn) => (turn, false),
            Err(_) => (self.compiling.acquire().await.expect("the semaphore is never closed"), true),
        };
        // Whoever had the turn may have compiled the same component.
        if waited && let Some(compiled) = self.cached(&name).await.map_err(Interrupted)? {
            return Ok(compiled);
        }
        let source = source.await.map_err(Interrupted)?;
        wrap::check_magic(&source).map_err(Refused)?;
        tracing::info!(digest, bytes = source.len(), "compiling a guest");
        let artifact = match &self.child {
            Some(child) => {
                let functions = self.cache.as_ref().filter(|_| child.keeps_functions).and_then(cache::Cache::functions);
                child.compile(self.layout, level, functions, source).await?
            }
            None => {
                let compile = self.blocking(move |sandbox| precompile(&sandbox.engine, &source, level));
                compile.await.map_err(Died)?.map_err(Refused)?
            }
        };
        let load = move |sandbox: &Sandbox| {
            // The code is mapped from the cache's file where possible, so that the kernel can share and drop its pages.
            let from_file = sandbox
                .cache
                .as_ref()
                .and_then(|cache| cache.store(&name, &artifact).and_then(|()| cache.load(&sandbox.engine, &name)));
            from_file.map_or_else(|| cache::load_bytes(&sandbox.engine, &artifact), Ok)
        };
        self.blocking(load).await.map_err(Interrupted)?.map_err(|error| {
            if engine::is_host_fault(&error) {
                Interrupted(Error::unavailable(format_args!("cannot load the compiled guest: {error:#}")))
            } else {
                Refused(Error::invalid(format_args!("the guest does not fit the sandbox: {error:#}")))
            }
        })
    }

    async fn cached(self: &Arc<Self>, name: &str) -> Result<Option<Compiled>> {
        let name = name.to_owned();
        self.blocking(move |sandbox| sandbox.cache.as_ref()?.load(&sandbox.engine, &name)).await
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
