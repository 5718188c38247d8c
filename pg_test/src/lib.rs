//! Starts throwaway clusters for the tests, the demo and the benchmarks.
//!
//! The server comes from `STAGED_BINDIR`, which `scripts/staged.sh` sets to a private copy of an
//! installation with the extension in it. A cluster listens only on a socket in its own folder.
//!
//! - `stat_extensions` reads a statement's usage from pg_stat_statements and pg_stat_kcache.
//! - `executor_clock` reads its CPU time from the kernel, on servers with or without those.
//! - `executor_stopwatch` reads its time on the clock.
//! - `pooler` puts PgBouncer in front of a cluster.

pub mod executor_clock;
pub mod executor_stopwatch;
pub mod pooler;
pub mod stat_extensions;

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
    /// The server refuses to run as root, so under root it runs as the `postgres` account.
    as_root: bool,
}

impl Cluster {
    /// Creates and starts a cluster. `settings` are lines of postgresql.conf.
    pub fn start(settings: &[&str]) -> Result<Self> {
        let cluster = Self::create("STAGED_BINDIR", settings)?;
        cluster.control("start")?;
        Ok(cluster)
    }

    /// Creates a cluster without starting it. The environment variable `bindir_variable` names the
    /// folder of the server's programs.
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

    /// Creates and starts a hot standby that streams from this cluster.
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

    /// Runs pg_upgrade from `old` into this cluster. Both must be stopped.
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

    /// Returns whether the staged server has an extension's library.
    pub fn has_library(name: &str) -> bool {
        let folder = std::env::var_os("STAGED_PKGLIBDIR");
        folder.is_some_and(|folder| Path::new(&folder).join(format!("{name}.so")).exists())
    }

    fn empty(bindir: PathBuf) -> Result<Self> {
        // The folder is directly under /tmp, because a socket's path must be short and the server's
        // account must be able to reach it.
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

    /// Starts the server under another program, such as valgrind. `wrapper` is a shell command,
    /// which runs in [`Self::host`] with the server's command line appended.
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

    /// Returns the folder that holds the cluster's socket, log and data directory.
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

    /// Returns a command that runs one of the server's client programs against this cluster.
    pub fn client_command(&self, program: &str) -> Command {
        let mut command = Command::new(self.bindir.join(program));
        self.set_libpq_environment(&mut command);
        command
    }

    /// Makes libpq in `command` connect to this cluster, and to no other.
    pub fn set_libpq_environment(&self, command: &mut Command) {
        clear_libpq_environment(command);
        command.env("PGHOST", self.host()).env("PGPORT", "5432").env("PGUSER", SUPERUSER);
    }

    fn server_command(&self, program: &str) -> Command {
        self.command_as_server(&self.bindir.join(program))
    }

    /// Returns a command that runs under the server's account, in the cluster's folder.
    fn command_as_server(&self, program: &Path) -> Command {
        let mut command = Command::new(if self.as_root { Path::new("runuser") } else { program });
        if self.as_root {
            command.args(["-u", "postgres", "--"]).arg(program);
        }
        clear_libpq_environment(&mut command);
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

fn clear_libpq_environment(command: &mut Command) {
    for (name, _) in std::env::vars_os()
        .filter(|(name, _)| name.to_string_lossy().starts_with("PG") && name != "PG_CONFIG")
    {
        command.env_remove(name);
    }
}

/// Runs a command and returns its standard output, or an error with all its output if it fails.
pub fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let [out, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    ensure!(output.status.success(), "{command:?} failed:\n{out}{errors}");
    Ok(out)
}

/// Compiles one of this folder's C files into a server module in `folder`, and returns its path.
pub fn build_module(name: &str, folder: &Path) -> Result<PathBuf> {
    let headers = std::env::var_os("SERVER_INCLUDEDIR")
        .context("SERVER_INCLUDEDIR is not set: run this through make")?;
    let source = format!("{}/src/{name}.c", env!("CARGO_MANIFEST_DIR"));
    let library = folder.join(format!("{name}.so"));
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-D_GNU_SOURCE", &source, "-I"]).arg(headers);
    run(compiler.arg("-o").arg(&library))?;
    // The server may run under another account.
    fs::set_permissions(&library, fs::Permissions::from_mode(0o755))?;
    Ok(library)
}

/// Reads a figure in kB from `/proc/PID/status`, such as `RssAnon`, the process's private memory.
pub fn memory_kb(pid: i32, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    Ok(line.and_then(|line| line.split_whitespace().next()).context("no such field")?.parse()?)
}
