//! Makes plain `cargo test` run the tests of the whole workspace, with every feature. It passes its
//! arguments on, so `cargo test refresh` and `cargo test -- --ignored` work as usual.

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    // With this feature, the command that started this program runs the integration tests itself.
    if cfg!(feature = "full") {
        return ExitCode::SUCCESS;
    }
    let status = Command::new(env!("CARGO"))
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
        .args(["test", "--workspace", "--all-features"])
        .args((!cfg!(debug_assertions)).then_some("--release"))
        .arg("--")
        .args(std::env::args_os().skip(1))
        .status()
        .expect("cannot run cargo");
    if status.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
