//! `make test-samples`: copies a few of the benchmark's sets to where the model's tests read them.

use std::path::Path;

use anyhow::Result;

use super::records;

const SETS: [(&str, &str); 4] = [
    ("tpch-0.1-train", "tpch-train"),
    ("tpch-0.1-test", "tpch-test"),
    ("shop-train", "shop-train"),
    ("shop-test", "shop-test"),
];

pub fn run(folder: &Path, fixtures: &Path) -> Result<()> {
    std::fs::create_dir_all(fixtures)?;
    for (set, name) in SETS {
        let mut file = Vec::new();
        for case in records::read(folder, &[set])?.cases {
            let bytes = case.stored;
            file.extend(u32::try_from(bytes.len())?.to_le_bytes().into_iter().chain(bytes));
        }
        std::fs::write(fixtures.join(format!("{name}.samples")), file)?;
    }
    Ok(())
}
