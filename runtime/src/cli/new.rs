//! `portcullis guest new`.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::{Context, ensure};
use clap::ValueEnum;

use super::output::say;
use crate::{chain::check_name, files, sandbox::WIT};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to create; the guest is named after it
    #[arg(value_name = "NAME")]
    dir: PathBuf,
    /// The language to write it in
    #[arg(long)]
    lang: Language,
}

#[derive(Clone, Copy, ValueEnum)]
enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    Go,
    C,
}

macro_rules! template {
    ($language:literal: $($file:literal),*) => {
        &[$(($file, include_str!(concat!("../../templates/", $language, "/", $file)))),*]
    };
}

impl Language {
    /// The file for the author to change comes first.
    fn files(self) -> &'static [(&'static str, &'static str)] {
        match self {
            // Cargo leaves a folder with a real Cargo.toml out of our package.
            Self::Rust => {
                template!("rust": "src/lib.rs", "Cargo.toml.in", "build.sh", "portcullis/Cargo.toml.in", "portcullis/src/actor.rs", "portcullis/src/config.rs", "portcullis/src/crypto.rs", "portcullis/src/error.rs", "portcullis/src/export.rs", "portcullis/src/fake/imports.rs", "portcullis/src/fake/mod.rs", "portcullis/src/http.rs", "portcullis/src/jwt.rs", "portcullis/src/lib.rs", "portcullis/src/request.rs", "src/tests.rs")
            }
            Self::Python => {
                template!("python": "app.py", "build.sh", "mypy.ini", "portcullis/__init__.py", "portcullis/_functions.py", "portcullis/_guest.py", "portcullis/_host.py", "portcullis/_http.py", "portcullis/_pyjwt.py", "portcullis/_request.py", "portcullis/_snapshot.py", "portcullis/_ssl.py", "portcullis/_text.py", "portcullis/_verdict.py", "portcullis/testing.py", "requirements.txt", "test_app.py")
            }
            Self::Js => {
                template!("js": "guest.js", "build.sh", "guest.test.js", "package.json", "portcullis/answer.js", "portcullis/build.js", "portcullis/engine.d.ts", "portcullis/fetch.js", "portcullis/globals.js", "portcullis/host.js", "portcullis/index.js", "portcullis/main.js", "portcullis/promise.js", "portcullis/request.js", "portcullis/subtle.js", "portcullis/testing.js", "portcullis/text.js", "portcullis/timers.js", "portcullis/world.wit", "tsconfig.json")
            }
            Self::Go => {
                template!("go": "main.go", "build.sh", "go.mod", "main_test.go", "portcullis/_overlay/golang_jwt.go", "portcullis/_overlay/roundtrip.go", "portcullis/abi.go", "portcullis/actor.go", "portcullis/fake.go", "portcullis/host.go", "portcullis/imports.go", "portcullis/portcullis.go", "portcullis/request.go")
            }
            Self::C => {
                template!("c": "guest.c", "build.sh", "portcullis.c", "portcullis.h", "sdk/call.c", "sdk/host.c", "sdk/internal.h", "sdk/json.c", "sdk/runtime.c", "sdk/text.c", "test.sh", "test/fake_host.c", "test/fake_host.h", "test/guest_test.c")
            }
        }
    }

    fn test_command(self) -> &'static str {
        match self {
            Self::Rust => "cargo test",
            Self::Python => "pytest",
            Self::Js => "node --test",
            Self::Go => "go test",
            Self::C => "./test.sh",
        }
    }

    fn needs(self) -> &'static str {
        match self {
            Self::Rust => "Rust, after `rustup target add wasm32-wasip2`",
            Self::Python => "Python 3.10 or later; the script installs componentize-py",
            Self::Js => "Node.js 20 or later; the script installs its tools with npm",
            Self::Go => "Go 1.24 or later",
            Self::C => "wasi-sdk in `WASI_SDK_PATH`, or Debian's `clang-19 lld-19 wasi-libc libclang-rt-19-dev-wasm32`",
        }
    }
}

pub(super) fn run(Args { dir, lang }: &Args) -> anyhow::Result<()> {
    let name = dir.file_name().unwrap_or_default().to_string_lossy();
    check_name(&name)?;
    ensure!(
        !fs::read_dir(dir).is_ok_and(|mut entries| entries.next().is_some()),
        "{} exists and is not empty",
        dir.display()
    );
    let source = lang.files()[0].0;
    let readme = include_str!("../../templates/README.md")
        .replace("{{name}}", &name)
        .replace("{{source}}", source)
        .replace("{{needs}}", lang.needs())
        .replace("{{test}}", lang.test_command());
    let ignored = "*.wasm\ntarget/\nnode_modules/\n.venv/\n__pycache__/\n.mypy_cache/\n.pytest_cache/\n";
    let cases = include_str!("../../templates/cases.yaml");
    let common =
        [("README.md", &*readme), ("cases.yaml", cases), ("wit/authenticator.wit", WIT), (".gitignore", ignored)];
    for (file, text) in lang.files().iter().copied().chain(common) {
        let path = dir.join(file.trim_end_matches(".in"));
        let mode = if file.ends_with(".sh") { 0o755 } else { 0o644 };
        fs::create_dir_all(files::parent(&path))
            .and_then(|()| {
                fs::File::options().write(true).create_new(true).mode(mode).open(&path)?.write_all(text.as_bytes())
            })
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let dir = dir.display();
    say!("Created {dir}. Its code is in {source}, and building needs {}.\n", lang.needs());
    say!("  {dir}/build.sh");
    say!("  portcullis guest try {dir}/{name}.wasm --set key=s3cret --set user=ada -H 'x-api-key: s3cret'");
    say!("  portcullis guest upload {dir}/{name}.wasm --set key=s3cret --set user=ada --headers x-api-key");
    Ok(())
}
