//! Short statements over the shop schema, as its application would send them.

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// Returns `rounds` statements of each kind, with the kind's name. Writes are rolled back, so that
/// they can be run again.
pub fn statements(seed: u64, rounds: usize) -> Vec<(&'static str, String)> {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let round = |_| {
        let [customer, product, purchase, review] =
            [30_000, 8000, 90_000, 40_000].map(|rows| random.random_range(1..=rows));
        let (new, city) = (1_000_000 + purchase, customer % 400);
        let write = |sql: String| format!("BEGIN; {sql}; ROLLBACK");
        [
            ("customer", format!("SELECT * FROM customers WHERE id = {customer}")),
            (
                "product",
                format!(
                    "SELECT title, price, attributes ->> 'colour' FROM products WHERE id = {product}"
                ),
            ),
            (
                "history",
                format!(
                    "SELECT * FROM purchases WHERE customer_id = {customer} ORDER BY placed_at DESC LIMIT 10"
                ),
            ),
            (
                "basket",
                format!(
                    "SELECT title, quantity * unit_price FROM purchase_lines l JOIN products p ON p.id = l.product_id WHERE purchase_id = {purchase}"
                ),
            ),
            (
                "rating",
                format!("SELECT avg(stars), count(*) FROM reviews WHERE product_id = {product}"),
            ),
            (
                "neighbours",
                format!(
                    "SELECT name FROM customers WHERE city = 'city {city}' ORDER BY joined_on LIMIT 20"
                ),
            ),
            (
                "page",
                format!(
                    "SELECT id, total FROM purchases WHERE id BETWEEN {purchase} AND {purchase} + 50"
                ),
            ),
            (
                "lock",
                write(format!("SELECT status FROM purchases WHERE id = {purchase} FOR UPDATE")),
            ),
            (
                "place",
                write(format!(
                    "INSERT INTO purchases VALUES ({new}, {customer}, '2025-01-01', 'open', 10, NULL)"
                )),
            ),
            (
                "add lines",
                write(format!(
                    "INSERT INTO purchase_lines SELECT {new} + i, {purchase}, {product}, 1, 9.5 FROM generate_series(1, 4) i"
                )),
            ),
            (
                "ship",
                write(format!("UPDATE purchases SET status = 'shipped' WHERE id = {purchase}")),
            ),
            (
                "move",
                write(format!(
                    "UPDATE customers SET city = 'city {}' WHERE id = {customer}",
                    400 + city
                )),
            ),
            ("withdraw", write(format!("DELETE FROM reviews WHERE id = {review}"))),
            (
                "empty basket",
                write(format!(
                    "DELETE FROM purchase_lines WHERE purchase_id = {purchase} RETURNING product_id"
                )),
            ),
        ]
    };
    (0..rounds).flat_map(round).collect()
}
