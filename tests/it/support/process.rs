//! Other programs: our examples and binary, and other authors' clients.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::AtomicU16;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

use super::{Site, eventually};

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder with the gateway and the examples. Cargo builds no other package's programs for a test.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let output = std::process::Command::new(env!("CARGO"))
        .current_dir(root())
        .args(["build", "--workspace", "--all-features", "--bins", "--examples"])
        .args((!cfg!(debug_assertions)).then_some("--release"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
});

pub fn gateway_program() -> &'static str {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| PROGRAMS.join("tower-oauth"));
    PATH.to_str().unwrap()
}

/// A file in `examples/`, or a program of a crate there.
pub fn example_program(name: &str) -> PathBuf {
    let is_single_file = root().join(format!("examples/{name}.rs")).exists();
    PROGRAMS.join(if is_single_file { "examples" } else { "" }).join(name)
}

/// A program that prints `Listening on URL`. It is killed when this is dropped.
pub struct Process {
    pub child: Child,
    pub site: Site,
    output: Arc<Mutex<String>>,
}

impl Process {
    pub async fn start(command: &mut Command) -> Self {
        let command = command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let output = Arc::<Mutex<String>>::default();
        tokio::spawn(collect(child.stdout.take().unwrap(), output.clone()));
        let errors = tokio::spawn(collect(child.stderr.take().unwrap(), output.clone()));
        eventually("the program listens", async || {
            assert!(!errors.is_finished(), "the program ended: {}", output.lock());
            output.lock().contains("Listening on ")
        })
        .await;
        let url = url_after(&output.lock(), "Listening on ");
        Self { child, site: Site::new(url), output }
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        self.output.lock().clone()
    }

    pub async fn printed(&self, text: &str) -> String {
        eventually(&format!("the program printed {text:?}"), async || self.output().contains(text))
            .await;
        self.output()
    }

    pub async fn printed_url(&self, label: &str) -> String {
        url_after(&self.printed(label).await, label)
    }
}

fn url_after(output: &str, label: &str) -> String {
    output.split_once(label).unwrap().1.split([',', ' ', '\n']).next().unwrap().into()
}

async fn collect(stream: impl AsyncRead + Unpin, output: Arc<Mutex<String>>) {
    let mut lines = BufReader::new(stream).lines();
    while let Ok(Some(line)) = lines.next_line().await {
        output.lock().push_str(&(line + "\n"));
    }
}

/// Scripts in `tests/interop`.
pub mod interop {
    use super::*;

    pub fn command(script: &str) -> Command {
        let folder = root().join("tests/interop");
        assert!(folder.join("node_modules").exists(), "run .ci/install first");
        let runner =
            if script.ends_with(".py") { folder.join(".venv/bin/python") } else { "node".into() };
        let mut command = Command::new(runner);
        command.arg(script).current_dir(folder).kill_on_drop(true);
        command.env("SECRET", crate::support::SECRET).env("PASSWORD", crate::support::PASSWORD);
        command
    }

    /// Runs a script that asserts as it goes, and prints `passed` at its end.
    pub async fn passes(script: &str, arguments: &[&str]) {
        let output = command(script).args(arguments).output().await.unwrap();
        let (out, errors) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success() && out.ends_with("passed\n"), "{script}:\n{out}\n{errors}");
    }
}

/// A port for a program that must be told one. It is below the range from which the system gives
/// ports to other tests, and no two calls give the same.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..30_000).into());
    let mut candidates =
        std::iter::repeat_with(|| NEXT.fetch_add(1, std::sync::atomic::Ordering::SeqCst));
    candidates.find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub fn signal(process_id: u32, name: &str) {
    let kill = std::process::Command::new("sh")
        .args(["-c", &format!("kill -{name} {process_id}")])
        .status();
    assert!(kill.unwrap().success());
}
