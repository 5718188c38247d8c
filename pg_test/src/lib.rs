//! Throwaway clusters for the tests, the demo and the benchmarks.
//!
//! The server comes from `STAGED_BINDIR`, which `scripts/staged.sh` sets to a private copy of an
//! installation with the extension in it. A cluster listens only on a socket in its own folder.

pub mod peers;

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use postgres::{Client, Config, NoTls};

pub const SUPERUSER: &str = "postgres";
pub const PRELOAD: &str = "shared_preload_libraries = 'resource_estimator'";

/// A running cluster, which is stopped and removed when this is dropped.
pub struct Cluster {
    folder: tempfile::TempDir,
    bindir: PathBuf,
    /// The server refuses to run as root, which therefore lends it the `postgres` account.
    as_root: bool,
}

impl Cluster {
    /// `settings` are lines of postgresql.conf.
    pub fn start(settings: &[&str]) -> Result<Self> {
        let cluster = Self::create("STAGED_BINDIR", settings)?;
        cluster.control("start")?;
        Ok(cluster)
    }

    /// A cluster that is not yet running, of the server that an environment variable names.
    pub fn create(bindir_variable: &str, settings: &[&str]) -> Result<Self> {
        let bindir = std::env::var_os(bindir_variable)
            .with_context(|| format!("{bindir_variable} is not set: run this through make"))?;
        let cluster = Self::empty(bindir.into())?;
        let options = [
            "--no-sync",
            "--data-checksums",
            "--auth=trust",
            "--encoding=UTF8",
            "--locale=C.UTF-8",
        ];
        run(cluster
            .server_command("initdb")
            .args(options)
            .args(["--username", SUPERUSER])
            .arg(cluster.data()))?;
        cluster.configure(settings)?;
        Ok(cluster)
    }

    /// A running hot standby that streams from this cluster.
    pub fn standby(&self) -> Result<Self> {
        let standby = Self::empty(self.bindir.clone())?;
        let mut backup = standby.server_command("pg_basebackup");
        backup.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--username",
            SUPERUSER,
        ]);
        run(backup.arg("--host").arg(self.host()).arg("--pgdata").arg(standby.data()))?;
        standby.configure(&[])?;
        standby.control("start")?;
        Ok(standby)
    }

    /// Runs pg_upgrade from `old` into this cluster. Both are stopped.
    pub fn upgrade_from(&self, old: &Self) -> Result<()> {
        let mut upgrade = self.server_command("pg_upgrade");
        upgrade.args(["--no-sync", "--username", SUPERUSER]).arg("--old-bindir").arg(&old.bindir);
        let errors = || {
            let mut grep = Command::new("grep");
            run(grep.args(["-rh", "-A8", "error:"]).arg(self.data().join("pg_upgrade_output.d")))
                .unwrap_or_default()
        };
        run(upgrade.arg("--old-datadir").arg(old.data()).arg("--new-datadir").arg(self.data()))
            .map(drop)
            .with_context(errors)
    }

    /// Whether the server has an extension's library.
    pub fn has_library(name: &str) -> bool {
        let folder = std::env::var_os("STAGED_PKGLIBDIR");
        folder.is_some_and(|folder| Path::new(&folder).join(format!("{name}.so")).exists())
    }

    fn empty(bindir: PathBuf) -> Result<Self> {
        // Under /tmp itself: a socket's path is short, and the server's account must reach it.
        let folder = tempfile::Builder::new().prefix("resource_estimator.").tempdir_in("/tmp")?;
        let as_root = folder.path().metadata()?.uid() == 0;
        if as_root {
            run(Command::new("chown").arg("postgres:").arg(folder.path()))?;
        }
        Ok(Self { folder, bindir, as_root })
    }

    /// Adds lines to postgresql.conf, for the next start.
    pub fn configure(&self, settings: &[&str]) -> Result<()> {
        let mut file =
            fs::OpenOptions::new().append(true).open(self.data().join("postgresql.conf"))?;
        writeln!(file, "listen_addresses = ''\nport = 5432\nfsync = off")?;
        writeln!(file, "unix_socket_directories = '{}'", self.host().display())?;
        Ok(writeln!(file, "{}", settings.join("\n"))?)
    }

    /// Runs `pg_ctl start`, `stop`, `restart` or `promote`, and waits for it.
    pub fn control(&self, action: &str) -> Result<()> {
        self.pg_ctl(&[action])
    }

    /// Starts the server as the last arguments of `wrapper`, a shell command run in [`Self::host`].
    pub fn start_under(&self, wrapper: &str) -> Result<()> {
        let script = self.host().join("wrapper");
        let (host, server) = (self.host().display(), self.bindir.join("postgres"));
        fs::write(
            &script,
            format!("#!/bin/sh\ncd {host}\nexec {wrapper} {} \"$@\"\n", server.display()),
        )?;
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755))?;
        self.pg_ctl(&["start", "-p", &script.to_string_lossy()])
    }

    fn pg_ctl(&self, arguments: &[&str]) -> Result<()> {
        let mut pg_ctl = self.server_command("pg_ctl");
        pg_ctl.args(arguments).args(["--wait", "--pgdata"]).arg(self.data());
        run(pg_ctl.arg("--log").arg(self.host().join("server.log")))
            .map(drop)
            .with_context(|| self.log())
    }

    /// The folder of the cluster's socket.
    pub fn host(&self) -> &Path {
        self.folder.path()
    }

    pub fn data(&self) -> PathBuf {
        self.host().join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.host().join("server.log")).unwrap_or_default())
            .into_owned()
    }

    pub fn config(&self, database: &str) -> Config {
        let mut config = Config::new();
        config.host_path(self.host()).user(SUPERUSER).dbname(database);
        config
    }

    pub fn connect(&self, database: &str) -> Result<Client> {
        Ok(self.config(database).connect(NoTls)?)
    }

    /// Creates a database with the extension in it, and connects to that.
    pub fn create_database(&self, name: &str) -> Result<Client> {
        self.connect("postgres")?.batch_execute(&format!("CREATE DATABASE {name}"))?;
        let mut client = self.connect(name)?;
        client.batch_execute("CREATE EXTENSION resource_estimator")?;
        Ok(client)
    }

    /// One of the server's client programs, pointed at this cluster.
    pub fn client_command(&self, program: &str) -> Command {
        let mut command = Command::new(self.bindir.join(program));
        self.point(&mut command);
        command
    }

    /// Has libpq in `command` connect to this cluster, and to no other.
    pub fn point(&self, command: &mut Command) {
        forget_libpq_settings(command);
        command.env("PGHOST", self.host()).env("PGPORT", "5432").env("PGUSER", SUPERUSER);
    }

    fn server_command(&self, program: &str) -> Command {
        let program = self.bindir.join(program);
        let mut command = Command::new(if self.as_root { Path::new("runuser") } else { &program });
        if self.as_root {
            command.args(["-u", "postgres", "--"]).arg(program);
        }
        forget_libpq_settings(&mut command);
        command.current_dir(self.host());
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("server log:\n{}", self.log());
        }
        let _ = self
            .server_command("pg_ctl")
            .args(["stop", "--mode=immediate", "--pgdata"])
            .arg(self.data())
            .output();
    }
}

fn forget_libpq_settings(command: &mut Command) {
    for (name, _) in std::env::vars_os()
        .filter(|(name, _)| name.to_string_lossy().starts_with("PG") && name != "PG_CONFIG")
    {
        command.env_remove(name);
    }
}

/// Runs a command to its successful end, and returns what it printed.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    ensure!(output.status.success(), "{command:?} failed:\n{out}{errors}");
    Ok(out)
}

/// A figure in kB from a process's status file, such as `RssAnon`, its private memory.
pub fn memory_kb(pid: i32, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(line.and_then(|line| line.split_whitespace().next()).context("no such field")?.parse()?)
}
