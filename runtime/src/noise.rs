//! Seeded input for property tests.

/// Twenty thousand strings, each a random run of `pieces`; the same ones on every run.
pub(crate) fn strings(pieces: &'static [&'static str]) -> impl Iterator<Item = String> {
    let mut rng = fastrand::Rng::with_seed(0x706f_7274);
    (0..20_000).map(move |_| (0..rng.usize(..12)).map(|_| pieces[rng.usize(..pieces.len())]).collect())
}
