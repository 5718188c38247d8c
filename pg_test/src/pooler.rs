//! Runs PgBouncer in transaction mode, in front of a throwaway cluster.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use postgres::Config;

use crate::{Cluster, run};

/// The pooler's socket is beside the server's, and has this number in its name.
pub const PORT: u16 = 6432;

/// A running PgBouncer, which is stopped when this is dropped.
pub struct Pooler {
    folder: PathBuf,
}

impl Pooler {
    /// Starts a pool of `size` server connections for each database, for the one login role `user`.
    pub fn start(cluster: &Cluster, user: &str, size: usize) -> Result<Self> {
        let pooler = Self { folder: cluster.host().to_owned() };
        let folder = pooler.folder.display();
        fs::write(pooler.folder.join("users.txt"), format!("\"{user}\" \"\"\n"))?;
        let settings = format!(
            "[databases]\n* = host={folder} port=5432\n[pgbouncer]\npool_mode = transaction\n\
             default_pool_size = {size}\nlisten_port = {PORT}\nunix_socket_dir = {folder}\n\
             auth_type = trust\nauth_file = {folder}/users.txt\n\
             pidfile = {folder}/pgbouncer.pid\nlogfile = {folder}/pgbouncer.log\n"
        );
        fs::write(pooler.folder.join("pgbouncer.ini"), settings)?;
        // Debian installs the program outside an ordinary user's PATH.
        let packaged = Path::new("/usr/sbin/pgbouncer");
        let mut command = cluster.command_as_server(if packaged.exists() {
            packaged
        } else {
            Path::new("pgbouncer")
        });
        run(command.args(["--daemon", "--quiet", "pgbouncer.ini"]))?;
        let deadline = Instant::now() + Duration::from_secs(30);
        while !pooler.folder.join("pgbouncer.pid").exists() {
            ensure!(Instant::now() < deadline, "PgBouncer did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(pooler)
    }

    pub fn config(&self, user: &str, database: &str) -> Config {
        let mut config = Config::new();
        config.host_path(&self.folder).port(PORT).user(user).dbname(database);
        config
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = Command::new("pkill")
            .args(["-KILL", "--pidfile"])
            .arg(self.folder.join("pgbouncer.pid"))
            .output();
    }
}
