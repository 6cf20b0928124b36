//! What one request costs in process, each figure beside a peer's from the same run.
//!
//!     cargo bench --bench costs -- [tokens] [guests] [scale]
//!
//! `PYTHON_GUEST` names a build of the Python template, to add its rows.

mod guests;
mod measure;
mod scale;
mod tokens;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let wanted = |name: &str| chosen.is_empty() || chosen.iter().any(|arg| arg == name);
    if wanted("tokens") {
        tokens::run().await;
    }
    if wanted("guests") {
        guests::run().await;
    }
    if wanted("scale") {
        scale::run().await;
    }
}
