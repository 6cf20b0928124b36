//! Generated components must behave the same with and without the optimiser.

use wasmtime::{
    Engine, Store, StoreContextMut, Trap,
    component::{Component, Linker},
};

use super::{Level, generated, optimise};

#[derive(Debug, PartialEq)]
enum Event {
    HostCall(u32),
    Returned(u32),
    Trapped(Option<Trap>),
}

/// Calls the exports in an order that `seed` decides, until one traps.
fn run(engine: &Engine, component: &[u8], seed: u64) -> Vec<Event> {
    let mut linker = Linker::new(engine);
    let note = |mut store: StoreContextMut<'_, Vec<Event>>, (value,): (u32,)| {
        store.data_mut().push(Event::HostCall(value));
        Ok((value % 7,))
    };
    linker.root().func_wrap("note", note).unwrap();
    let (mut store, mut random) = (Store::new(engine, Vec::new()), fastrand::Rng::with_seed(seed));
    let component = Component::new(engine, component).unwrap();
    let calls = linker.instantiate(&mut store, &component).and_then(|instance| {
        for _ in 0..12 {
            for name in ["observe", random.choice(generated::EXPORTS).unwrap()] {
                let function = instance.get_typed_func::<(u32,), (u32,)>(&mut store, name)?;
                let (value,) = function.call(&mut store, (random.u32(..8),))?;
                store.data_mut().push(Event::Returned(value));
            }
        }
        Ok(())
    });
    let mut events = store.into_data();
    events.extend(calls.err().map(|error| Event::Trapped(error.downcast_ref().copied())));
    events
}

#[test]
fn generated_components_behave_as_before() {
    let seeds = std::env::var("OPTIMISER_SEEDS").map_or(500, |seeds| seeds.parse().unwrap());
    let (engine, mut summaries) = (Engine::default(), Vec::new());
    for seed in 0..seeds {
        let mut input = vec![0; 20_000];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        let original = generated::component(&mut arbitrary::Unstructured::new(&input)).unwrap();
        let (optimised, report) = optimise(&original, Level::Standard);
        let Some(optimised) = optimised else { continue };
        let (mut before, mut after) = (run(&engine, &original, seed), run(&engine, &optimised, seed));
        // The one difference that is allowed: an access just past the end may land in the reserve.
        if report.summary.contains("reserved") && before.last() == Some(&Event::Trapped(Some(Trap::MemoryOutOfBounds)))
        {
            before.pop();
            after.truncate(before.len());
        }
        assert_eq!(before, after, "seed {seed}: {}", report.summary);
        summaries.extend((before.len() > 4).then_some(report.summary));
    }
    for (step, share) in [("fused", 4), ("took a snapshot", 30), ("reserved", 30)] {
        let count = summaries.iter().filter(|summary| summary.contains(step)).count() as u64;
        assert!(count > seeds / share, "only {count} of {seeds} seeds tested `{step}`");
    }
}

#[test]
fn damaged_components_are_left_as_they_came_or_rewritten_into_valid_ones() {
    let mut random = fastrand::Rng::with_seed(1);
    let input: Vec<_> = (0..20_000).map(|_| random.u8(..)).collect();
    let whole = generated::component(&mut arbitrary::Unstructured::new(&input)).unwrap();
    let mut rewritten = 0;
    for _ in 0..2000 {
        let mut damaged = whole.clone();
        damaged[random.usize(..whole.len())] = random.u8(..16);
        if let (Some(optimised), _) = optimise(&damaged, Level::NoSnapshot) {
            wasmparser::validate(&optimised).unwrap();
            rewritten += 1;
        }
    }
    assert!((50..1950).contains(&rewritten), "{rewritten}");
}
