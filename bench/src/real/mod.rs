//! Databases of real data from Debian's packages, which is skewed and correlated as no generator's
//! is, and the workloads that run on them besides ad-hoc queries.
//!
//! - `catalog` records the SQL that psql and pg_dump send, and adds information_schema's views.
//! - `templates` fills in the statements of `search.queries` and `spatial.queries`.

pub mod catalog;
pub mod templates;

use std::io::Write;
use std::process::Command;

use anyhow::{Context, Result};
use postgres::Client;

/// A database that a script builds from lines of text.
pub struct Dataset {
    pub name: &'static str,
    /// A name for each source of lines, and the shell command that prints them.
    sources: &'static [(&'static str, &'static str)],
    /// Makes the tables from `raw (source, number, line)`.
    script: &'static str,
}

/// Debian's package index, without the maintainers.
pub const PACKAGES: Dataset = Dataset {
    name: "packages",
    sources: &[("index", "apt-cache dumpavail | grep -v 'Maintainer:'")],
    script: include_str!("packages.sql"),
};

/// Princeton's WordNet 3.0.
pub const WORDNET: Dataset = Dataset {
    name: "wordnet",
    sources: &[
        ("synsets", "cat /usr/share/wordnet/data.*"),
        ("counts", "cat /usr/share/wordnet/cntlist.rev"),
    ],
    script: include_str!("wordnet.sql"),
};

/// The Unicode Consortium's Unihan database. It is kept aside: its misses are never studied.
pub const UNIHAN: Dataset = Dataset {
    name: "unihan",
    sources: &[
        ("sources", "bzcat /usr/share/unicode/Unihan_IRGSources.txt.bz2"),
        ("readings", "bzcat /usr/share/unicode/Unihan_Readings.txt.bz2"),
        ("variants", "bzcat /usr/share/unicode/Unihan_Variants.txt.bz2"),
    ],
    script: include_str!("unihan.sql"),
};

/// The cities of GeoNames, in PostGIS.
pub const PLACES: Dataset = Dataset {
    name: "spatial",
    sources: &[("cities", "cat /usr/share/libtimezonemap/ui/cities15000.txt")],
    script: include_str!("places.sql"),
};

/// The databases that get ad-hoc queries.
pub const ADHOC: [Dataset; 3] = [PACKAGES, WORDNET, UNIHAN];

impl Dataset {
    pub fn load(&self, client: &mut Client) -> Result<()> {
        client.batch_execute("CREATE TEMP TABLE raw (source text, number int, line text)")?;
        let mut writer = client.copy_in("COPY raw FROM STDIN")?;
        for (source, command) in self.sources {
            let text = pg_test::run(Command::new("sh").args(["-c", command]))
                .with_context(|| format!("the data of {} is missing", self.name))?;
            for (number, line) in text.lines().enumerate() {
                let line = line.replace('\\', r"\\").replace('\t', r"\t");
                writeln!(writer, "{source}\t{number}\t{line}")?;
            }
        }
        writer.finish()?;
        client.batch_execute(&format!("SET LOCAL work_mem = '256MB'; {}", self.script))?;
        Ok(client.batch_execute("DROP TABLE raw")?)
    }
}
