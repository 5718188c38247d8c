//! A statement's estimated reads, beside those that it really has.

use postgres::Client;

#[derive(Debug)]
pub struct Outcome {
    pub estimated: f64,
    pub range: std::ops::RangeInclusive<f64>,
    pub actual: f64,
    pub confidence: String,
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn of(client: &mut Client, statement: &str) -> Self {
        Self::asking(client, statement, statement)
    }

    /// Estimates `asked`, and measures `statement` in a transaction that is rolled back.
    pub fn asking(client: &mut Client, asked: &str, statement: &str) -> Self {
        let row = client.query_one("SELECT * FROM estimate_resources($1)", &[&asked]).unwrap();
        let mut transaction = client.transaction().unwrap();
        let measure = "SELECT logical_reads::float8 FROM resource_estimator.measure($1)";
        Self {
            estimated: row.get("logical_reads"),
            range: row.get("logical_reads_low")..=row.get("logical_reads_high"),
            actual: transaction.query_one(measure, &[&statement]).unwrap().get(0),
            confidence: row.get("confidence"),
            warnings: row.get("warnings"),
        }
    }

    pub fn warns(&self, start: &str) -> bool {
        self.warnings.iter().any(|warning| warning.starts_with(start))
    }

    #[track_caller]
    pub fn assert_near(&self) {
        let ratio = (self.estimated + 1.0) / (self.actual + 1.0);
        assert!((0.5..=2.0).contains(&ratio), "{self:?}");
    }

    #[track_caller]
    pub fn assert_doubted(&self, warning: &str) {
        let is_honest = self.range.contains(&self.actual) && self.confidence == "low";
        assert!(is_honest && self.warns(warning), "{self:?}");
    }
}
