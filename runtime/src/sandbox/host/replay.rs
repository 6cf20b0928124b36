//! `replay`: keys that work once.

use super::{Host, bindings::replay};

const MAX_KEYS_PER_CALL: u8 = 8;

impl replay::Host for Host {
    async fn first_use(&mut self, key: Vec<u8>, seconds: u32) -> Result<bool, String> {
        self.basis.for_this_call_only = true;
        if self.replay_keys == MAX_KEYS_PER_CALL {
            return Err(format!("one call may use {MAX_KEYS_PER_CALL} replay keys"));
        }
        self.replay_keys += 1;
        let earlier = self.held_up.replace("the store did not record its replay key in time");
        let was_free = self.grants.used_keys.first_use(&self.grants.entry, &key, seconds, self.dry_run).await;
        self.held_up = earlier;
        was_free.map_err(|error| error.to_string())
    }
}
