//! Shares out the process's file descriptors, so that connections leave some for the store, guests and files.

use rustix::process::{Resource, getrlimit};

const MAX_CLIENTS: u64 = 16_384;
const MAX_FILES: u64 = 1 << 20;

/// How many connections may be open at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) clients: u32,
    pub(super) upstream: usize,
}

impl Capacity {
    pub(super) fn of_this_process(has_upstream: bool) -> Self {
        Self::within(getrlimit(Resource::Nofile).current.unwrap_or(MAX_FILES).min(MAX_FILES), has_upstream)
    }

    fn within(files: u64, has_upstream: bool) -> Self {
        let shared = files.saturating_sub((files / 4).clamp(48, 1024)).max(2);
        let clients = if has_upstream { shared / 2 } else { shared }.min(MAX_CLIENTS);
        Self { clients: clients as u32, upstream: (shared - clients) as usize }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_figures_in_the_manual_hold() {
        assert_eq!(Capacity::within(1024, false).clients, 768);
        assert_eq!(Capacity::within(1024, true), Capacity { clients: 384, upstream: 384 });
        assert_eq!(Capacity::within(65_536, true), Capacity { clients: 16_384, upstream: 48_128 });
        assert_eq!(Capacity::within(16, true), Capacity { clients: 1, upstream: 1 });
    }
}
