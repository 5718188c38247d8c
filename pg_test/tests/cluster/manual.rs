//! The manual says what the product does: its SQL runs, and its reference matches the catalog.

use std::collections::BTreeSet;
use std::process::Output;

use pg_test::Cluster;

use crate::support::{Sql, start};

fn page(path: &str) -> String {
    std::fs::read_to_string(format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Runs a page's SQL blocks as one psql script, and counts the statements that are to be refused.
fn run_page(cluster: &Cluster, database: &str, text: &str) -> (Output, usize) {
    let blocks: Vec<&str> =
        text.split("```sql\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    assert!(!blocks.is_empty(), "{database}");
    let (script, file) = (blocks.concat(), cluster.host().join("page.sql"));
    std::fs::write(&file, &script).unwrap();
    cluster.connect("postgres").unwrap().run(&format!("CREATE DATABASE {database}"));
    let mut psql = cluster.client_command("psql");
    psql.args(["--no-psqlrc", "--set=VERBOSITY=verbose", database, "--file"]).arg(file);
    (psql.output().unwrap(), script.matches("-- refused").count())
}

#[test]
fn the_sql_of_the_manual_runs() {
    let preloaded =
        Cluster::start(&["shared_preload_libraries = 'pg_stat_statements, resource_estimator'"])
            .unwrap();
    let stock = Cluster::start(&[]).unwrap();
    let readme = page("README.md");
    let (before_preloading, _) = readme.split_once("shared_preload_libraries").unwrap();
    for (cluster, database, text) in [
        (&stock, "readme_start", before_preloading),
        (&preloaded, "readme", &readme),
        (&preloaded, "guide", &page("docs/guide.md")),
        (&preloaded, "operations", &page("docs/operations.md")),
    ] {
        let (output, refusals) = run_page(cluster, database, text);
        let messages = String::from_utf8_lossy(&output.stderr);
        let counts = ["ERROR:", "ERROR:  53400"].map(|marker| messages.matches(marker).count());
        assert!(output.status.success() && counts == [refusals; 2], "{database}:\n{messages}");
    }
}

#[test]
fn the_reference_matches_the_catalog() {
    let (_cluster, mut client) = start(&[]);
    client.run("LOAD 'resource_estimator'");
    let reference = page("docs/reference.md");
    let row_of = |name: &str| {
        reference
            .lines()
            .find(|line| line.starts_with(&format!("| `{name}` |")))
            .unwrap_or_else(|| panic!("{name}"))
    };

    const PUBLIC_FUNCTIONS: &str = "pg_proc p JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = (p.tableoid, p.oid, 'e')
        JOIN pg_extension e ON e.oid = d.refobjid AND extname = 'resource_estimator' AND obj_description(p.oid) !~ '^Internal'";
    let functions: BTreeSet<String> =
        client.lines(&format!("SELECT proname FROM {PUBLIC_FUNCTIONS}")).into_iter().collect();
    let is_name = |name: &&str| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let documented = reference
        .split('`')
        .skip(1)
        .step_by(2)
        .filter_map(|code| Some(code.split_once('(')?.0))
        .filter(is_name);
    assert_eq!(documented.map(str::to_owned).collect::<BTreeSet<_>>(), functions);
    let words: BTreeSet<&str> = reference
        .split('`')
        .skip(1)
        .step_by(2)
        .flat_map(|code| code.split([' ', '(', ')', ',']))
        .collect();
    for argument in client.lines(&format!("SELECT unnest(proargnames) FROM {PUBLIC_FUNCTIONS}")) {
        assert!(words.contains(argument.as_str()), "{argument}");
    }

    for column in client.lines("SELECT table_name || '.' || column_name FROM information_schema.columns WHERE table_schema = 'resource_estimator'") {
        let (table, column) = column.split_once('.').unwrap();
        assert!(row_of(table).contains(&format!("`{column}`")), "{table}.{column}");
    }

    let settings = client.lines("SELECT format('| `%s` | `%s` |', split_part(name, '.', 2), boot_val) FROM pg_settings WHERE name ~ '^resource_estimator'");
    let section = reference.split("\n## ").find(|section| section.starts_with("Settings")).unwrap();
    assert!(settings.iter().all(|setting| section.contains(setting)), "{settings:#?}");
    assert_eq!(section.matches("\n| `").count(), settings.len());
}
