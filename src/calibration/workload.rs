//! Writes the random statements of the synthetic workload. Each kind of statement exercises a
//! family of operators.
//!
//! The probabilities, sizes and setting values in this file are guessed, and only shape the mix of
//! statements.

use super::sql_generator::{AliasedTable, SqlGenerator};
use super::{Setting, SyntheticQuery};

pub const SEQ_SCAN: &[Setting] = &[(c"enable_indexscan", c"off"), (c"enable_bitmapscan", c"off")];
pub const INDEX_SCAN: &[Setting] = &[(c"enable_seqscan", c"off"), (c"enable_bitmapscan", c"off")];
const BITMAP_SCAN: &[Setting] = &[(c"enable_seqscan", c"off"), (c"enable_indexscan", c"off")];
pub const HASH_JOIN: &[Setting] = &[(c"enable_mergejoin", c"off"), (c"enable_nestloop", c"off")];
pub const MERGE_JOIN: &[Setting] = &[(c"enable_hashjoin", c"off"), (c"enable_nestloop", c"off")];
pub const NESTED_LOOP: &[Setting] = &[(c"enable_hashjoin", c"off"), (c"enable_mergejoin", c"off")];
pub const NO_SORT: &[Setting] = &[(c"enable_sort", c"off")];
const NO_MEMOIZE: &[Setting] = &[(c"enable_memoize", c"off")];
const NO_HASHING: &[Setting] = &[(c"enable_hashagg", c"off")];
pub const ALL_IN_MEMORY: &[Setting] = &[(c"work_mem", c"64MB")];
const SPILLING: &[Setting] = &[(c"work_mem", c"256kB")];
const LOSSY_BITMAP: &[Setting] = &[(c"work_mem", c"64kB")];
const PARALLEL: &[Setting] = &[
    (c"parallel_setup_cost", c"0"),
    (c"parallel_tuple_cost", c"0.002"),
    (c"min_parallel_table_scan_size", c"256kB"),
    (c"min_parallel_index_scan_size", c"64kB"),
];
const JIT: &[Setting] = &[(c"jit", c"on"), (c"jit_above_cost", c"0")];
const JIT_OPTIMIZED: &[Setting] =
    &[(c"jit_optimize_above_cost", c"0"), (c"jit_inline_above_cost", c"0")];
const JIT_UNOPTIMIZED: &[Setting] =
    &[(c"jit_optimize_above_cost", c"-1"), (c"jit_inline_above_cost", c"-1")];

/// A statement that scans a table of this many rows is more often given parallel workers.
const LARGE_TABLE_ROWS: u64 = 80_000;

/// The statements of one round, in order. A kind that is listed twice runs twice as often.
const KINDS: &[fn(&mut SqlGenerator) -> SyntheticQuery] = &[
    seq_scan,
    key_lookup,
    hash_or_merge_join,
    group,
    index_range_scan,
    sort,
    write,
    subquery,
    nested_loop_join,
    key_lookup,
    window,
    set_operation,
    seq_scan,
    hash_or_merge_join,
    index_range_scan,
    rare_operator,
    group,
    write,
    star_join,
    special_type,
    key_lookup,
    nested_loop_join,
    rare_operator,
    bitmap_and_or,
    document,
    long_rows,
    index_search,
    many_lookups,
    text_lookups,
    short_join,
];

/// Returns a new statement for each entry of `KINDS`.
pub fn round(generator: &mut SqlGenerator) -> Vec<SyntheticQuery> {
    KINDS.iter().map(|kind| with_random_settings(kind(generator), generator)).collect()
}

/// Sometimes adds settings that give the query little or much memory, parallel workers, or JIT.
fn with_random_settings(mut query: SyntheticQuery, generator: &mut SqlGenerator) -> SyntheticQuery {
    if generator.chance(0.15) {
        query.settings.extend(generator.pick(&[SPILLING, SPILLING, ALL_IN_MEMORY]));
    }
    // The scan of a small table is over before a worker has started.
    let is_large = std::mem::take(&mut generator.largest_scanned) >= LARGE_TABLE_ROWS;
    if generator.chance(if is_large { 0.4 } else { 0.08 }) {
        query.settings.extend(PARALLEL);
        query
            .settings
            .push((c"max_parallel_workers_per_gather", generator.pick(&[c"1", c"2", c"2"])));
    }
    // In real use only large plans are compiled, so those get most of the JIT samples.
    if generator.chance(if query.sql.matches("JOIN").count() > 1 { 0.12 } else { 0.02 }) {
        query.settings.extend(
            [
                JIT,
                generator.pick(&[JIT_UNOPTIMIZED, JIT_UNOPTIMIZED, JIT_UNOPTIMIZED, JIT_OPTIMIZED]),
            ]
            .concat(),
        );
    }
    query
}

/// Returns either expressions, so that every row goes to the client, or a few aggregates.
fn target_list(generator: &mut SqlGenerator, table: AliasedTable) -> String {
    if generator.chance(0.35) { generator.values(table, 6) } else { generator.aggregates(table, 5) }
}

/// Sometimes adds an OFFSET that discards all of a query's rows, since formatting them for the
/// client would take most of the time.
fn maybe_discard_rows(generator: &mut SqlGenerator, query: String) -> String {
    if generator.chance(0.6) { format!("{query} OFFSET 100000000") } else { query }
}

fn seq_scan(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table('a');
    let limit = if generator.chance(0.1) {
        format!("LIMIT {}", generator.up_to(1000))
    } else {
        String::new()
    };
    SyntheticQuery::new(
        format!(
            "SELECT {} FROM {a} WHERE {} {limit}",
            target_list(generator, a),
            generator.filter(a, 3)
        ),
        SEQ_SCAN,
    )
}

fn key_lookup(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table_of_any_size('a');
    let column = generator.pick(&["id", "shuffled", "many"]);
    let keys: Vec<String> = (0..generator.pick(&[1, 1, 1, 3, 20]))
        .map(|_| generator.up_to(a.rows / 10).to_string())
        .collect();
    let columns = if generator.chance(0.3) { "*".to_owned() } else { generator.values(a, 4) };
    SyntheticQuery::new(
        format!("SELECT {columns} FROM {a} WHERE a.{column} IN ({})", keys.join(", ")),
        &[],
    )
}

fn index_range_scan(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table_of_any_size('a');
    let range = generator.range(a, 20_000);
    let sql = match generator.pick(&[0, 1, 2, 2, 2, 3]) {
        0 => format!("SELECT count(*) FROM {a} WHERE {range}"),
        // Only a condition on a later key reads many leaves for few rows, which tells their prices apart.
        3 => format!(
            "SELECT {} FROM narrow_{} WHERE shuffled <= {} AND amount < {}",
            generator.pick(&["sum(id)", "sum(id)", "count(*)"]),
            a.rows,
            a.rows / generator.pick(&[1, 2, 5]),
            generator.up_to(100)
        ),
        1 => format!(
            "SELECT * FROM {a} WHERE {} ORDER BY {} LIMIT {}",
            generator.filter(a, 1),
            generator.pick(&["id DESC", "shuffled", "many"]),
            generator.up_to(500)
        ),
        _ => format!(
            "SELECT {} FROM {a} WHERE {range} AND {}",
            target_list(generator, a),
            generator.filter(a, 2)
        ),
    };
    SyntheticQuery::new(sql, generator.pick(&[INDEX_SCAN, BITMAP_SCAN]))
}

fn bitmap_and_or(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table_of_any_size('a');
    let (first, second) = (generator.range(a, 10_000), generator.range(a, 10_000));
    let connective = generator.pick(&["AND", "OR"]);
    let memory = if generator.chance(0.3) { LOSSY_BITMAP } else { &[] };
    SyntheticQuery::new(
        format!(
            "SELECT {} FROM {a} WHERE {first} {connective} {second}",
            generator.aggregates(a, 2)
        ),
        &[BITMAP_SCAN, memory].concat(),
    )
}

fn hash_or_merge_join(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.table('a'), generator.table('b'));
    let clauses = [
        "a.many = b.id",
        "a.parent = b.id",
        "a.shuffled = b.id",
        "a.id = b.many",
        "a.id = b.id AND a.few = b.few",
        "a.amount = b.amount",
        "a.many = b.id AND a.few < b.few",
        "a.id = b.parent",
        "a.name = b.name",
        "a.kind = b.kind AND a.many = b.id",
    ];
    let clause = generator.pick(&clauses[..if a.wide && b.wide { 10 } else { 8 }]);
    let (left, right) = (generator.filter(a, 1), generator.filter(b, 1));
    let sql = match generator.pick(&["", "", "", "LEFT", "EXISTS", "NOT EXISTS"]) {
        kind @ ("" | "LEFT") => {
            let columns = if generator.chance(0.2) {
                [generator.values(a, 3), generator.values(b, 3)]
            } else {
                [generator.aggregates(a, 2), generator.aggregates(b, 2)]
            };
            format!(
                "SELECT {} FROM {a} {kind} JOIN {b} ON {clause} AND {right} WHERE {left}",
                columns.join(", ")
            )
        }
        test => format!(
            "SELECT {} FROM {a} WHERE {left} AND {test} (SELECT FROM {b} WHERE {clause} AND {right})",
            generator.aggregates(a, 2)
        ),
    };
    SyntheticQuery::new(sql, generator.pick(&[HASH_JOIN, HASH_JOIN, MERGE_JOIN]))
}

fn nested_loop_join(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.table_of_any_size('a'), generator.table_of_any_size('b'));
    let (range, result) = (generator.range(a, 5000), generator.aggregates(b, 2));
    let clause = generator.pick(&[
        "b.id = a.many",
        "b.shuffled = a.id",
        "b.many = a.id",
        "b.id = a.id",
        "b.id = a.few + 1",
    ]);
    let sql = match generator.pick(&[0, 0, 0, 1, 2]) {
        0 => format!(
            "SELECT {result} FROM {a} JOIN {b} ON {clause} WHERE {range} AND {}",
            generator.filter(b, 2)
        ),
        1 => format!(
            "SELECT count(*) FROM {a} WHERE {range} AND {} EXISTS (SELECT FROM {b} WHERE {clause} AND {})",
            generator.pick(&["", "NOT"]),
            generator.filter(b, 1)
        ),
        _ => {
            let clause = generator.pick(&["a.few + 0 = b.few + 0", "a.amount < b.amount", "true"]);
            format!(
                "SELECT {result} FROM {a} JOIN {b} ON {clause} WHERE {} AND {}",
                generator.range(a, 500),
                generator.range(b, 300)
            )
        }
    };
    SyntheticQuery::new(sql, NESTED_LOOP)
}

/// Looks up so many keys that most of their pages have been visited before.
fn many_lookups(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.table('a'), generator.table_of_any_size('b'));
    let (inner, outer) = generator.pick(&[
        ("id", "parent"),
        ("id", "many"),
        ("id", "shuffled"),
        ("id", "id"),
        ("parent", "id"),
        ("parent", "shuffled"),
        ("many", "id"),
        ("shuffled", "id"),
    ]);
    let sql = format!(
        "SELECT count(b.{}) FROM {a} LEFT JOIN {b} ON b.{inner} = a.{outer} WHERE a.id <= {}",
        generator.pick(&[inner, "few", "amount"]),
        300 * generator.up_to(100)
    );
    SyntheticQuery::new(
        sql,
        &[NESTED_LOOP, generator.pick(&[NO_MEMOIZE, NO_MEMOIZE, &[]])].concat(),
    )
}

fn text_lookups(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.text_indexed_table('a'), generator.text_indexed_table('b'));
    if generator.chance(0.3) {
        // The scan passes over most of the entries within its bounds.
        let result = generator.pick(&["count(*)", "sum(few)"]);
        let sql = format!("SELECT {result} FROM {a} WHERE last_ = {}", generator.up_to(1000));
        return SyntheticQuery::new(sql, INDEX_SCAN);
    }
    let clause = generator
        .pick(&["b.name = a.name", "b.kind = a.kind AND b.last_ = a.last_ AND b.id >= a.id"]);
    let test = generator.pick(&["true", "b.few > 2"]);
    let sql = format!(
        "SELECT count(*) FROM {a} WHERE {} AND EXISTS (SELECT FROM {b} WHERE {clause} AND {test} OFFSET 0)",
        generator.range(a, 5000)
    );
    SyntheticQuery::new(sql, INDEX_SCAN)
}

/// Joins a few rows of several tables. Planning such a statement takes far longer than running it, and
/// leaves little of the executor in the processor's caches.
fn short_join(generator: &mut SqlGenerator) -> SyntheticQuery {
    let [a, b, c] = ['a', 'b', 'c'].map(|alias| generator.table_of_any_size(alias));
    let (keys, aggregates) = (generator.keys(b, 2), generator.aggregates(c, 3));
    let sql = format!(
        "SELECT {keys}, {aggregates} FROM {a} JOIN {b} ON b.id = a.many LEFT JOIN {c} ON c.shuffled = b.id
         WHERE {} AND {} GROUP BY {keys}",
        generator.range(a, 10),
        generator.filter(b, 2)
    );
    SyntheticQuery::new(sql, &[])
}

fn star_join(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b, c) = (generator.table('a'), generator.table('b'), generator.table('c'));
    let (keys, aggregates) = (generator.keys(b, 2), generator.aggregates(a, 4));
    let filters =
        [generator.filter(a, 1), generator.filter(b, 2), generator.filter(c, 1)].join(" AND ");
    let sql = format!(
        "SELECT {keys}, {aggregates} FROM {a} JOIN {b} ON b.id = a.many JOIN {c} ON c.id = a.few + 1 WHERE {filters} GROUP BY {keys} ORDER BY {keys} LIMIT 100"
    );
    SyntheticQuery::new(sql, &[])
}

fn sort(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table('a');
    let leading = generator.pick(&["", "", "", "a.many, "]);
    let query = format!(
        "SELECT {} FROM {a} WHERE {} ORDER BY {leading}{}",
        generator.values(a, 4),
        generator.filter(a, 1),
        generator.keys(a, 4)
    );
    let sql = if generator.chance(0.3) {
        format!("{query} LIMIT {}", generator.up_to(1000))
    } else {
        maybe_discard_rows(generator, query)
    };
    SyntheticQuery::new(sql, if leading.is_empty() { SEQ_SCAN } else { INDEX_SCAN })
}

fn group(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table('a');
    let (keys, aggregates, filter) =
        (generator.keys(a, 3), generator.aggregates(a, 7), generator.filter(a, 1));
    let query = match generator.pick(&[0, 0, 0, 0, 1, 2, 3, 4, 5]) {
        0 => format!("SELECT {keys}, {aggregates} FROM {a} WHERE {filter} GROUP BY {keys}"),
        1 => format!("SELECT DISTINCT {keys} FROM {a} WHERE {filter}"),
        2 => {
            format!("SELECT {keys}, {aggregates} FROM {a} WHERE {filter} GROUP BY ROLLUP ({keys})")
        }
        3 => format!(
            "SELECT count(DISTINCT {}) FROM {a} WHERE {filter} GROUP BY {}",
            generator.keys(a, 1),
            generator.pick(&["a.few", "()", "a.many"])
        ),
        4 => format!("SELECT {keys} FROM {a} WHERE {filter} GROUP BY {keys}"),
        _ => format!(
            "SELECT {keys} FROM {a} WHERE {filter} GROUP BY {keys} HAVING sum(a.amount) > 9000"
        ),
    };
    SyntheticQuery::new(
        maybe_discard_rows(generator, query),
        generator.pick(&[NO_SORT, NO_HASHING, &[]]),
    )
}

fn window(generator: &mut SqlGenerator) -> SyntheticQuery {
    let a = generator.table('a');
    let function = generator.pick(&[
        "rank()",
        "row_number()",
        "sum(a.amount)",
        "avg(a.amount)",
        "lag(a.id)",
        "max(a.many)",
        "count(*)",
    ]);
    let order = if generator.chance(0.7) {
        format!("ORDER BY {}", generator.keys(a, 2))
    } else {
        String::new()
    };
    let frame = generator.pick(&["", "", "", "", "", "ROWS 3 PRECEDING", "ROWS 12 PRECEDING"]);
    let query = format!(
        "SELECT * FROM (SELECT a.id, a.few, {function} OVER (PARTITION BY {} {order} {frame}) AS w FROM {a} WHERE {}) s WHERE few + w > 3",
        generator.keys(a, 1),
        generator.filter(a, 1)
    );
    SyntheticQuery::new(maybe_discard_rows(generator, query), &[])
}

fn set_operation(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.table('a'), generator.table('a'));
    let columns = generator.pick(&["a.id", "a.many, a.few", "a.amount", "a.shuffled, a.amount"]);
    let operation = generator.pick(&["UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT"]);
    let both = format!(
        "SELECT {columns} FROM {a} WHERE {} {operation} SELECT {columns} FROM {b}",
        generator.filter(a, 1)
    );
    let sql = match generator.pick(&[0, 0, 1]) {
        0 => format!("SELECT count(*) FROM ({both}) s"),
        _ => format!(
            "SELECT id FROM {a} UNION ALL SELECT id FROM {b} ORDER BY 1 LIMIT {}",
            generator.up_to(20_000)
        ),
    };
    SyntheticQuery::new(sql, generator.pick(&[NO_HASHING, &[]]))
}

fn subquery(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, b) = (generator.table('a'), generator.table('b'));
    let (filter, other) = (generator.filter(a, 1), generator.filter(b, 1));
    let sql = match generator.pick(&[0, 1, 2, 3, 4]) {
        0 => format!(
            "SELECT count(*) FROM {a} WHERE {} AND a.amount > (SELECT avg(b.amount) FROM {b} WHERE b.many = a.many)",
            generator.range(a, 2000)
        ),
        1 => format!(
            "SELECT count(*) FROM {a} WHERE {filter} AND a.many NOT IN (SELECT b.id FROM {b} WHERE {})",
            generator.range(b, 5000)
        ),
        2 => format!(
            "SELECT count(*) FROM {a} WHERE a.amount > (SELECT avg(b.amount) FROM {b} WHERE {other})"
        ),
        3 => format!(
            "WITH c AS MATERIALIZED (SELECT a.id, a.few, {} FROM {a} WHERE {})
             SELECT count(*) FROM c x WHERE x.id > (SELECT avg(y.id) FROM c y WHERE y.few = x.few)",
            generator.values(a, 4),
            generator.range(a, 500)
        ),
        _ => format!(
            "WITH c AS MATERIALIZED (SELECT a.id, a.few, {} FROM {a} WHERE {filter})
             SELECT count(*) FROM c x JOIN c y USING (id) WHERE x.few < 5",
            generator.values(a, 4)
        ),
    };
    SyntheticQuery::new(sql, &[])
}

/// Reads jsonb, arrays or TOASTed values, or uses a GIN or hash index.
fn special_type(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (rows, long) = (generator.up_to(4000), generator.up_to(150));
    let sql = match generator.pick(&[0, 1, 2, 3, 4, 5, 6, 7]) {
        0 => format!("SELECT count(*) FROM documents WHERE id <= {rows} AND body ->> 'kind' = '3'"),
        1 => format!(
            "SELECT body FROM documents WHERE id <= {rows} AND body @> '{{\"flag\": true}}'"
        ),
        2 => format!(
            "SELECT count(name) FROM documents WHERE tags @> ARRAY[{}]",
            generator.pick(&[3, 101, 250])
        ),
        3 => format!("SELECT id FROM documents WHERE name = md5('{rows}')"),
        4 => format!("SELECT count(*) FROM toasted WHERE id <= {long} AND body LIKE '%fffff%'"),
        5 => format!("SELECT body FROM toasted WHERE id <= {long}"),
        6 => format!("SELECT count(document -> 'id') FROM toasted WHERE id <= {long}"),
        _ => format!(
            "SELECT count(*) FROM (SELECT unnest(tags) FROM documents WHERE id <= {rows}) s"
        ),
    };
    SyntheticQuery::new(sql, &[])
}

/// Searches a GiST, SP-GiST, GIN or BRIN index.
fn index_search(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (x, y, size) = (generator.up_to(900), generator.up_to(900), generator.up_to(300));
    let words = format!(
        "'w{} {} w{}'",
        generator.up_to(2000),
        generator.pick(&["&", "|"]),
        generator.up_to(2000)
    );
    let condition = match generator.pick(&[0, 1, 2, 3, 3, 4, 5]) {
        0 => format!("WHERE spot <@ box '({x},{y}),({},{})'", x + size, y + size),
        1 => format!("ORDER BY spot <-> point '({x},{y})' LIMIT {size}"),
        2 => format!("WHERE span && int4range({0}, {0} + {size})", 6 * x),
        3 => format!("WHERE terms @@ {words}"),
        4 => format!("WHERE hashed @@ {words}"),
        _ => format!("WHERE id BETWEEN {0} AND {0} + {size}", 6 * x),
    };
    SyntheticQuery::new(
        format!("SELECT id FROM shapes {condition}"),
        &[(c"enable_seqscan", c"off")],
    )
}

/// Takes arrays, documents and texts apart with set-returning functions, or builds them.
fn document(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (result, function_scan) = generator.pick(&[
        ("sum(tag)", ", unnest(tags) tag"),
        ("count(value)", ", jsonb_each(body)"),
        ("count(*)", ", string_to_table(name, 'a')"),
        ("sum(i)", ", generate_series(1, id % 20) i"),
        ("sum(i + id)", ", generate_series(1, 5) i"),
        ("jsonb_agg(body)", ""),
        ("json_agg(d)", ""),
        ("tags", ""),
        ("jsonb_build_object('id', id, 'name', name)", ""),
        ("array_agg(name ORDER BY name)", ""),
    ]);
    let rows = generator.up_to(4000);
    SyntheticQuery::new(
        format!("SELECT {result} FROM documents d{function_scan} WHERE id <= {rows}"),
        &[],
    )
}

/// Sorts, joins or stores rows of few but long columns, so that training can tell the cost of a
/// byte from that of a column.
fn long_rows(generator: &mut SqlGenerator) -> SyntheticQuery {
    let articles = format!("(SELECT * FROM articles WHERE id <= {})", 6001 - generator.up_to(6000));
    let sql = match generator.pick(&[0, 0, 1, 2, 3, 4]) {
        0 => maybe_discard_rows(generator, format!("{articles} ORDER BY rank")),
        1 => format!("{articles} ORDER BY rank LIMIT 10"),
        2 => {
            format!(
                "SELECT count(a.body), count(b.body) FROM {articles} a JOIN {articles} b USING (rank)"
            )
        }
        3 => format!("WITH c AS MATERIALIZED {articles} SELECT count(body) FROM c"),
        _ => format!("SELECT count(*) FROM {articles} a WHERE body LIKE '%fffff%'"),
    };
    SyntheticQuery::new(sql, &[])
}

/// Exercises one of the less common operators: Result, Function Scan, Values Scan, Recursive Union,
/// Sample Scan, the TID scans, LockRows or ProjectSet.
fn rare_operator(generator: &mut SqlGenerator) -> SyntheticQuery {
    let (a, count) = (generator.table('a'), generator.up_to(30_000));
    let sql = match generator.pick(&[0, 1, 1, 2, 3, 4, 5, 6, 7, 8]) {
        0 => format!("SELECT {count} + 1, now()"),
        1 => format!("SELECT sum(i) FROM generate_series(1, {count}) i"),
        2 => format!(
            "SELECT sum(column1) FROM (VALUES {}(0)) v",
            "(1), ".repeat(1 + count as usize / 100)
        ),
        3 => format!(
            "WITH RECURSIVE r (i) AS (SELECT 1 UNION {} SELECT i + 1 FROM r WHERE i < {}) SELECT count(*) FROM r",
            generator.pick(&["", "ALL"]),
            2 + count / 10
        ),
        4 => format!(
            "SELECT {} FROM {a} TABLESAMPLE {} ({})",
            generator.aggregates(a, 2),
            generator.pick(&["SYSTEM", "BERNOULLI"]),
            generator.up_to(50)
        ),
        5 => format!("SELECT * FROM {a} WHERE ctid = '(0,{})'", 1 + count % 20),
        6 => format!("SELECT count(*) FROM {a} WHERE ctid < '({},1)'", 1 + count / 100),
        7 => format!("SELECT id FROM keyed WHERE id <= {} FOR UPDATE", 1 + count / 50),
        _ => format!("SELECT count(*) FROM (SELECT generate_series(1, {count})) s"),
    };
    SyntheticQuery::new(sql, &[])
}

fn write(generator: &mut SqlGenerator) -> SyntheticQuery {
    let table = generator.pick(&["plain", "keyed", "keyed", "guarded", "guarded"]);
    let rows = if generator.chance(0.5) { 1 } else { generator.up_to(500) };
    let first = 1 + generator.up_to(1_000_000) * 7919 % 4500;
    let range = format!("id BETWEEN {first} AND {}", first + rows - 1);
    let new_rows = format!(
        "SELECT i, i % 10, i % 997, i, md5(i::text) FROM generate_series({first}, {}) i",
        first + rows - 1
    );
    let sql = match generator.pick(&[0, 0, 0, 1, 1, 1, 2, 3, 3, 3, 4, 5, 6]) {
        0 if rows == 1 => format!("INSERT INTO {table} VALUES ({first}, 1, 2, 3, 'one')"),
        0 => format!("INSERT INTO {table} {new_rows}"),
        1 => format!("UPDATE {table} SET amount = amount + 1 WHERE {range}"),
        2 => format!("UPDATE {table} SET many = many + 1 WHERE {range}"),
        3 if table == "plain" => format!("DELETE FROM folders WHERE {range}"),
        3 if rows <= 100 && generator.chance(0.5) => format!("DELETE FROM topics WHERE {range}"),
        3 => format!("DELETE FROM {table} WHERE {range} {}", generator.pick(&["", "RETURNING id"])),
        // Every second row has a match, as the estimate assumes.
        4 => format!(
            "MERGE INTO {table} t USING generate_series({first}, {}) i ON t.id = i * (1 - i % 2 * 2) {}",
            first + rows,
            generator.pick(&[
                "WHEN MATCHED THEN UPDATE SET amount = 0",
                "WHEN MATCHED THEN DELETE",
                "WHEN NOT MATCHED THEN INSERT VALUES (i, 1, 2, 3, 'merged')",
                "WHEN MATCHED THEN UPDATE SET amount = 0 WHEN NOT MATCHED THEN INSERT VALUES (i, 1, 2, 3, 'merged')",
            ])
        ),
        5 => format!(
            "CREATE TABLE made_{} AS SELECT {} FROM plain WHERE id <= {}",
            crate::pg::ffi::server::now(),
            generator.pick(&["*", "id, few"]),
            generator.up_to(5000)
        ),
        _ => format!("INSERT INTO {table} {new_rows} RETURNING id"),
    };
    SyntheticQuery::new(sql, &[])
}
