//! The crate's modules depend on each other in one direction only.

use std::fs;
use std::path::{Path, PathBuf};

/// Each module may use only those before it.
const ORDER: [&str; 21] = [
    "error",
    "stats",
    "util",
    "plan",
    "monitor",
    "facts",
    "sample",
    "interpret",
    "cardinality",
    "flow",
    "cost",
    "learn",
    "correction",
    "estimate",
    "probe",
    "progress",
    "sampling",
    "train",
    "eval",
    "format",
    "lib",
];

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

#[test]
fn a_module_uses_only_those_before_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let rank = |module: &str| ORDER.iter().position(|&own| own == module);
    let mut uses = 0;
    for file in files(&root) {
        let top = file.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap();
        let own = rank(top.trim_end_matches(".rs")).unwrap_or_else(|| panic!("{top} has no place"));
        let text = fs::read_to_string(&file).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        for path in code.flat_map(|line| line.split("crate::").skip(1)) {
            let module = path.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            assert!(
                rank(module).is_some_and(|used| used <= own),
                "{} uses crate::{path}",
                file.display()
            );
            uses += 1;
        }
    }
    assert!(uses > 100, "only {uses} uses were found");
}
