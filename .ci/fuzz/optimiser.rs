#![no_main]

#[path = "../../runtime/src/sandbox/optimise/generated.rs"]
mod generated;
#[path = "../../runtime/src/sandbox/optimise/rewrite/mod.rs"]
#[allow(dead_code, unused_imports, reason = "snapshots need wasmtime, and are left to the differential test")]
mod rewrite;

use rewrite::{Form, Guest};

/// What the rewrite agrees to read, it must make a valid component of.
fn check(component: &[u8]) {
    let Ok(guest) = Guest::read(component) else { return };
    let form = Form::ForServing { state: None, may_reserve: guest.has_one_thing_that_grows() };
    if let Ok(fused) = guest.leaves.iter().map(|leaf| leaf.wiring.fuse(form)).collect::<Result<Vec<_>, _>>() {
        guest.around(&fused, |_, function| function.len() % 2 == 0).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(|input: (Vec<(u16, u8)>, &[u8])| {
    let (damage, seed) = input;
    let Ok(mut component) = generated::component(&mut arbitrary::Unstructured::new(seed)) else { return };
    check(&component);
    for (at, byte) in damage.into_iter().take(4) {
        let at = usize::from(at) % component.len();
        component[at] = byte;
        check(&component);
    }
});
