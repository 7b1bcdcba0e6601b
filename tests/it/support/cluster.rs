//! A throwaway PostgreSQL cluster on loopback.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{free_port, signal};

pub struct Cluster {
    folder: tempfile::TempDir,
    pub port: u16,
}

/// PostgreSQL will not run as root, so root runs it as nobody.
pub fn unprivileged(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    if is_root() {
        command.uid(65534).gid(65534);
    }
    command.current_dir("/");
    command
}

pub fn is_root() -> bool {
    std::os::unix::fs::MetadataExt::uid(&tempfile::tempfile().unwrap().metadata().unwrap()) == 0
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}

pub fn program(name: &str) -> PathBuf {
    let versions =
        std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is missing: run .ci/install");
    versions
        .map(|version| version.unwrap().path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max()
        .unwrap()
        .join(name)
}

impl Cluster {
    pub fn start() -> Self {
        let cluster = Self { folder: tempfile::tempdir().unwrap(), port: free_port() };
        std::fs::set_permissions(cluster.folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        succeed(
            unprivileged(program("initdb"))
                .args(["--no-sync", "-U", "oauth", "-A", "trust"])
                .arg(cluster.path("data")),
        );
        cluster.resume("");
        cluster
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A file that only the server's user can read, as it demands of a key.
    pub fn write(&self, name: &str, content: &str) -> PathBuf {
        let path = self.path(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        if is_root() {
            std::os::unix::fs::chown(&path, Some(65534), None).unwrap();
        }
        path
    }

    pub fn url(&self) -> String {
        format!("postgres://oauth@127.0.0.1:{}/postgres", self.port)
    }

    fn control(&self) -> Command {
        let mut command = unprivileged(program("pg_ctl"));
        command.arg("-D").arg(self.path("data")).arg("-l").arg(self.path("log"));
        command
    }

    pub fn resume(&self, options: &str) {
        let options = format!("-p {} -h 127.0.0.1 -k '' {options}", self.port);
        succeed(self.control().args(["-w", "-o", &options, "start"]));
    }

    /// A copy of this cluster as it is now, running as a primary of its own.
    pub fn fork(&self) -> Self {
        let fork = Self { folder: tempfile::tempdir().unwrap(), port: free_port() };
        std::fs::set_permissions(fork.folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        succeed(
            unprivileged(program("pg_basebackup"))
                .args(["-N", "-c", "fast", "-d", &self.url(), "-D"])
                .arg(fork.path("data")),
        );
        fork.resume("");
        fork
    }

    /// Without a checkpoint, as in a crash.
    pub fn stop(&self) {
        succeed(self.control().args(["-m", "immediate", "stop"]));
    }

    /// Freezes every process of the cluster, until the result is dropped.
    pub fn hang(&self) -> impl Drop {
        struct Frozen(Vec<u32>);
        impl Drop for Frozen {
            fn drop(&mut self) {
                self.0.iter().for_each(|id| signal(*id, "CONT"));
            }
        }
        let main = std::fs::read_to_string(self.path("data/postmaster.pid")).unwrap();
        let others =
            self.sql("SELECT pid FROM pg_stat_activity WHERE application_name = 'tower-oauth'");
        let ids: Vec<_> =
            main.lines().take(1).chain(others.lines()).map(|id| id.parse().unwrap()).collect();
        ids.iter().for_each(|id| signal(*id, "STOP"));
        Frozen(ids)
    }

    pub fn sql(&self, statement: &str) -> String {
        succeed(Command::new(program("psql")).args(["-XAtq", "-c", statement, &self.url()]))
    }

    pub fn run_file(&self, file: &Path) {
        succeed(
            Command::new(program("psql"))
                .args(["-Xq", "-v", "ON_ERROR_STOP=1", &self.url(), "-f"])
                .arg(file),
        );
    }

    pub fn dump(&self) -> String {
        succeed(Command::new(program("pg_dump")).args([
            "--no-owner",
            "--no-privileges",
            &self.url(),
        ]))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.control().args(["-m", "immediate", "stop"]).output();
    }
}
