"""Writes TPC-DS's data, schema and 99 queries into a folder, from DuckDB's extension."""

import argparse
from pathlib import Path

import duckdb
import duckdb_extension_tpcds


def primary_key(table: str, columns: list[str]) -> list[str]:
    if table == "inventory":
        return columns[:3]
    if table.endswith(("_sales", "_returns")):
        return [c for c in columns if c.endswith(("_item_sk", "_ticket_number", "_order_number"))]
    return columns[:1]


def export(folder: Path, scale: float) -> None:
    package = Path(str(duckdb_extension_tpcds.__file__)).parent
    database = duckdb.connect()
    database.load_extension(str(next(package.rglob("tpcds.duckdb_extension"))))
    database.execute("CALL dsdgen(sf = ?)", [scale])
    (folder / "queries").mkdir(parents=True, exist_ok=True)
    (folder / "data").mkdir(exist_ok=True)

    tables, keys = [], []
    for (table,) in database.execute("SHOW TABLES").fetchall():
        columns = [(row[0], row[1]) for row in database.execute(f"DESCRIBE {table}").fetchall()]
        # DuckDB widens the benchmark's integers.
        typed = ", ".join(f"{name} {kind.replace('BIGINT', 'INTEGER')}" for name, kind in columns)
        tables.append(f"CREATE TABLE {table} ({typed});")
        key = ", ".join(primary_key(table, [name for name, _ in columns]))
        keys.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({key});")
        database.table(table).write_csv(str(folder / "data" / f"{table}.csv"), header=False)
    for number, query in database.execute("FROM tpcds_queries()").fetchall():
        (folder / "queries" / f"{number:02}.sql").write_text(query)
    (folder / "keys.sql").write_text("\n".join(keys))
    (folder / "schema.sql").write_text("\n".join(tables))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scale", type=float, default=0.1)
    arguments = parser.parse_args()
    export(arguments.folder, arguments.scale)
