//! A guest that is linked, checked and ready to be called.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use wasmtime::component::{ComponentExportIndex, InstancePre};

use super::{Grants, Input, Sandbox, compile::Compiled, engine::TABLES_PER_SLOT, host::Host, instance::Instance, lane};
use crate::{
    chain::{Failure, FailureKind, Usage, Verdict},
    error::{Error, Result},
};

const QUEUE_PER_CALL: usize = 4;
/// Idle instances hold pool slots that other guests may need.
const MAX_IDLE: usize = 16;

/// How one call ended.
pub(crate) struct Call {
    pub(crate) verdict: Verdict,
    /// `None` if the guest did not get to run.
    pub(crate) usage: Option<Usage>,
    /// Also set where a rejection outlived the trap.
    pub(crate) trapped: bool,
    /// It read a clock, random numbers or the network.
    pub(crate) impure: bool,
    pub(crate) read_request_line: bool,
}

impl Call {
    fn not_run(verdict: Verdict) -> Self {
        Self { verdict, usage: None, trapped: false, impure: true, read_request_line: false }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Mode {
    pub(crate) reuse: bool,
    pub(crate) shadow: bool,
}

pub(crate) struct Prepared {
    pub(super) sandbox: Arc<Sandbox>,
    pub(super) linked: InstancePre<Host>,
    pub(super) authenticate: ComponentExportIndex,
    pub(super) init: Option<ComponentExportIndex>,
    pub(super) grants: Arc<Grants>,
    /// The pool slots that one instance takes.
    slots: u32,
    imports_request: bool,
    shadow: bool,
    running: Semaphore,
    waiting: Semaphore,
    /// Only under `isolation: reuse`.
    idle: Option<Mutex<Vec<Instance>>>,
}

impl Prepared {
    /// Links the guest, and proves in one instance that it starts and takes its `configs`.
    pub(crate) async fn new(
        sandbox: &Arc<Sandbox>,
        Compiled(component): Compiled,
        grants: Grants,
        mode: Mode,
    ) -> Result<Arc<Self>> {
        grants.limits.check()?;
        let authenticate = component.get_export_index(None, "authenticate");
        let authenticate = authenticate.ok_or_else(|| wrong_world("it exports no function `authenticate`"))?;
        let linked = sandbox.linker.instantiate_pre(&component);
        let linked = linked
            .map_err(|error| Error::invalid(format_args!("the guest imports what this host lacks: {error:#}")))?;
        let needs = component.resources_required().ok_or_else(|| wrong_world("it imports a core module"))?;
        let concurrency = grants.limits.concurrency as usize;
        let imports_request = component
            .component_type()
            .imports(&sandbox.engine)
            .any(|(name, _)| name.starts_with("portcullis:auth/request@"));
        let guest = Arc::new(Self {
            sandbox: sandbox.clone(),
            linked,
            authenticate,
            init: component.get_export_index(None, "init"),
            grants: Arc::new(grants),
            slots: needs.num_memories.max(needs.num_tables.div_ceil(TABLES_PER_SLOT)).max(1),
            imports_request,
            shadow: mode.shadow,
            running: Semaphore::new(concurrency),
            waiting: Semaphore::new(concurrency * QUEUE_PER_CALL),
            idle: mode.reuse.then(Mutex::default),
        });
        let trial = guest.clone();
        let proved = lane::run(Box::pin(async move {
            trial.fresh().ok_or_else(|| Error::unavailable(POOL_FULL))?.prove(&trial).await
        }));
        proved.await.unwrap_or_else(|| Err(Error::unavailable(CRASHED)))?;
        Ok(guest)
    }

    /// Whether the request line is worth copying for it.
    pub(crate) fn imports_request(&self) -> bool {
        self.imports_request
    }

    pub(crate) async fn call(self: &Arc<Self>, input: Input) -> Call {
        let _turn = match self.running.try_acquire() {
            Ok(turn) => turn,
            Err(_) => {
                let Ok(_place) = self.waiting.try_acquire() else {
                    return Call::not_run(Verdict::Unavailable("its queue is full; raise `limits.concurrency`".into()));
                };
                let Ok(Ok(turn)) = tokio::time::timeout(self.grants.limits.timeout.0, self.running.acquire()).await
                else {
                    return Call::not_run(Verdict::Unavailable(
                        "its queue did not move in time; raise `limits.concurrency`".into(),
                    ));
                };
                turn
            }
        };
        let call = lane::run(Box::pin(self.clone().run(input))).await;
        call.unwrap_or_else(|| Call::not_run(Verdict::Failed(Failure::new(FailureKind::Trap, CRASHED))))
    }

    async fn run(self: Arc<Self>, input: Input) -> Call {
        let idle = self.idle.as_ref().and_then(|idle| idle.lock().pop());
        let Some(mut instance) = idle.or_else(|| self.fresh()) else {
            return Call::not_run(Verdict::Unavailable(POOL_FULL.into()));
        };
        let call = instance.authenticate(&self, input).await;
        if let Some(idle) = self.idle.as_ref().filter(|_| instance.is_reusable()) {
            let mut idle = idle.lock();
            if idle.len() < MAX_IDLE {
                idle.push(instance);
            }
        }
        call
    }

    /// The last quarter of the pool is for guests with few calls under way, and the last half is closed
    /// to shadows, so that stuck guests cannot starve the others.
    fn fresh(&self) -> Option<Instance> {
        let (size, calls) =
            (self.sandbox.pool_size, self.grants.limits.concurrency as usize - self.running.available_permits());
        let reserved = match calls {
            1.. if self.shadow => size / 2,
            _ if calls <= (size / 64).max(1) => 0,
            _ => size / 4,
        };
        if self.sandbox.slots.available_permits() < reserved + self.slots as usize {
            return None;
        }
        Some(Instance::new(self, self.sandbox.slots.clone().try_acquire_many_owned(self.slots).ok()?))
    }
}

const POOL_FULL: &str = "its share of the instance pool is in use; raise `sandbox.poolSize`";
const CRASHED: &str = "the host could not finish the call";

pub(super) fn wrong_world(why: impl std::fmt::Display) -> Error {
    Error::invalid(format_args!("the guest is not of the world portcullis:auth/authenticator: {why}"))
}
