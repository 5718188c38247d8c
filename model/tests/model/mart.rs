//! Tests gradient boosting on tables with a known target.

use std::ops::Range;

use proptest::prelude::*;
use rand::Rng;
use resource_model::learn::mart::{Mart, Params, Table};
use resource_model::stats::Loss;
use resource_model::{Error, Monitor, NoMonitor};

use crate::synthetic::{random, seeded};

/// Returns a table of three uniform features. `target` gets those and a uniform noise value. With
/// `held_out`, every fifth row is held out.
fn table(seed: u64, rows: usize, held_out: bool, target: impl Fn(&[f32; 3], f64) -> f64) -> Table {
    let mut random = random(seed);
    let mut table = Table::new(3);
    for row in 0..rows {
        let features: [f32; 3] = random.random();
        table.push(&features, target(&features, random.random()), 1.0, held_out && row % 5 == 0);
    }
    table
}

fn fit(table: &Table, params: Params) -> Mart {
    Mart::fit(table, &params, &mut NoMonitor).unwrap()
}

#[test]
fn learns_a_jump_and_an_interaction() {
    let truth = |x: &[f32; 3]| f64::from(if x[0] > 0.5 { 10.0 + 4.0 * x[1] } else { -x[1] });
    let mart = fit(&table(1, 3000, true, |x, _| truth(x)), Params::default());
    for x in [[0.2, 0.3, 0.9], [0.8, 0.3, 0.1], [0.8, 0.9, 0.5]] {
        assert!((mart.predict(&x) - truth(&x)).abs() < 0.1, "{x:?}");
    }
}

#[test]
fn stops_early_on_noise_and_at_the_iteration_limit_without_held_out_rows() {
    assert!(fit(&table(2, 1000, true, |_, noise| noise), Params::default()).trees() < 10);
    let params = Params { iterations: 77, ..Params::default() };
    assert_eq!(fit(&table(2, 1000, false, |_, noise| noise), params).trees(), 77);
}

#[test]
fn a_robust_loss_ignores_outliers() {
    let spiked = table(3, 2000, false, |_, noise| if noise < 0.05 { 1000.0 } else { 1.0 });
    let error = |loss| {
        (fit(&spiked, Params { loss, iterations: 50, ..Params::default() }).predict(&[0.5; 3])
            - 1.0)
            .abs()
    };
    assert!(error(Loss::Huber(0.3)) < 0.2);
    assert!(error(Loss::Squared) > 5.0);
}

#[test]
fn the_seed_alone_decides_the_model() {
    let rows = table(4, 500, false, |x, noise| f64::from(x[0]) + noise);
    let with_seed = |seed| fit(&rows, Params { seed, iterations: 20, ..Params::default() });
    assert_eq!(with_seed(1), with_seed(1));
    assert_ne!(with_seed(1), with_seed(2));
}

#[test]
fn asks_before_every_tree_whether_to_go_on() {
    struct CancelAt(usize);
    impl Monitor for CancelAt {
        fn checkpoint(&mut self) -> resource_model::Result<()> {
            self.0 = self.0.checked_sub(1).ok_or(Error::Cancelled)?;
            Ok(())
        }
    }
    let (rows, params) =
        (table(5, 200, false, |_, noise| noise), Params { iterations: 10, ..Params::default() });
    assert_eq!(Mart::fit(&rows, &params, &mut CancelAt(9)), Err(Error::Cancelled));
    assert_eq!(Mart::fit(&rows, &params, &mut CancelAt(10)).unwrap().trees(), 10);
}

proptest! {
    #![proptest_config(seeded(200))]

    /// The tables include ones with no rows, one row, constant columns and ties.
    #[test]
    fn boosting_never_raises_the_training_error(
        rows in prop::collection::vec(((0..4u8, -1e30f32..1e30), -1e6..1e6f64), 0..80),
        max_leaves in 2..=128usize,
    ) {
        let mut table = Table::new(3);
        let features = |&(tied, free): &(u8, f32)| [f32::from(tied), free, 7.0];
        rows.iter().for_each(|(x, target)| table.push(&features(x), *target, 1.0, false));
        let error = |iterations| {
            let exact = Params { subsample: 1.0, min_leaf_rows: 1, ..Params::default() };
            let mart = fit(&table, Params { iterations, max_leaves, ..exact });
            let errors = rows.iter().map(|(x, target)| mart.predict(&features(x)) - target);
            errors.map(|error| error.powi(2)).sum::<f64>()
        };
        prop_assert!(error(15) <= error(1) * (1.0 + 1e-6));
    }

    /// Compares a tree of two leaves with a search of all splits. The five columns reach into a
    /// second group of histograms.
    #[test]
    fn a_split_is_the_best_that_leaves_enough_rows_of_any_weight(
        rows in prop::collection::vec(
            (prop::array::uniform5(0..12u8), -10.0..10.0f64, 0.1..3.0f32),
            1..190,
        ),
        weight_exponent in -6..6i32,
        min_leaf_rows in 1..40u32,
        penalty_rows in prop_oneof![Just(0.0), 0.0..40.0f64],
    ) {
        let unit = 10f32.powi(weight_exponent);
        let l2_penalty = penalty_rows * f64::from(unit);
        let mut table = Table::new(5);
        for (x, target, weight) in &rows {
            table.push(&x.map(f32::from), *target, weight * unit, false);
        }
        let exact = Params { subsample: 1.0, learning_rate: 1.0, ..Params::default() };
        let stump = Params { iterations: 1, max_leaves: 2, min_leaf_rows, l2_penalty, ..exact };
        let base = fit(&table, Params { iterations: 0, ..stump }).predict(&[0.0; 5]);
        let mart = fit(&table, stump);

        // The fall in penalised squared error is the sum of each row's gradient times its leaf.
        let gradient = |target: f64, weight: f32| (target - base) * f64::from(weight * unit);
        let fitted: f64 = (rows.iter())
            .map(|&(x, y, weight)| gradient(y, weight) * (mart.predict(&x.map(f32::from)) - base))
            .sum();
        let score = |column: usize, values: Range<u8>| {
            let side = || rows.iter().filter(|row| values.contains(&row.0[column]));
            let sum: f64 = side().map(|row| gradient(row.1, row.2)).sum();
            let weight: f64 = side().map(|row| f64::from(row.2 * unit)).sum();
            (side().count() >= min_leaf_rows as usize).then(|| sum * sum / (weight + l2_penalty))
        };
        let best = (0..5)
            .flat_map(|column| (1..12).map(move |cut| (column, cut)))
            .filter_map(|(column, cut)| Some(score(column, 0..cut)? + score(column, cut..12)?))
            .fold(0.0, f64::max);
        prop_assert!((fitted - best).abs() <= 1e-4 * best, "{fitted} {best}");
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    /// The ranges reach trees of over 16 leaves and forests of over 256 trees, for which the scorer
    /// has separate code.
    #[test]
    fn trees_together_predict_what_they_do_one_by_one(
        seed: u64,
        max_leaves in 2..20usize,
        iterations in 1..600usize,
        rows: [[f32; 3]; 20],
    ) {
        let table = table(seed, 200, false, |x, noise| f64::from(x[0] * x[1]) + noise);
        let mart = fit(&table, Params { max_leaves, iterations, ..Params::default() });
        let mut random = random(seed);
        for row in rows.into_iter().chain((0..200).map(|_| random.random())) {
            // A clone has no scorer yet, so it walks its trees one by one.
            prop_assert_eq!(mart.predict(&row), mart.clone().predict(&row));
        }
    }
}
