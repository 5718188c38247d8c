"""Scores the results of `resource_bench probe`. Writes their tables and plot in docs/."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from common import FLOORS, RESOURCE_NAMES, Array
from matplotlib.figure import Figure
from pages import fill, percent, table

# The figures of one query, as `resource_bench probe` writes them.
Query = dict[str, Any]

DATABASES = {
    "packages": "Debian's packages",
    "wordnet": "WordNet",
    "unihan": "Unihan, kept aside",
    "tpch": "TPC-H, scale 1",
    "tpcds": "TPC-DS, scale 1",
}
# The least default budget, and what the reference allows a probe to take beyond any budget.
FLOOR_MS = 2.0
OVERRUN_SHARE = 0.2
OVERRUN_MS = 1.0


def column(queries: list[Query], source: str, name: str) -> Array:
    return np.array([query[source][name] for query in queries], dtype=float)


def errors(queries: list[Query], source: str, resource: str) -> Array:
    floor = FLOORS.get(resource, 0.0)
    ratios = (column(queries, source, resource) + floor) / (
        column(queries, "truth", resource) + floor
    )
    return np.maximum(ratios, 1 / ratios)


def near(queries: list[Query], source: str, resource: str) -> float:
    return float(np.mean(errors(queries, source, resource) <= 1.5))


def accuracy(databases: dict[str, list[Query]], resource: str) -> str:
    others = {"plan": "plan", "probe": "probe", "true_rows": "true rows", "rerun": "rerun"}
    sources = {"probe": "probe"} if resource == "elapsed_ms" else others
    rows = []
    for title, queries in databases.items():
        truth = column(queries, "truth", resource)
        low, high = (column(queries, "probe", f"{resource}_{end}") for end in ("low", "high"))
        row = [title, str(len(queries)), *(percent(near(queries, s, resource)) for s in sources)]
        row.append(f"{np.quantile(errors(queries, 'probe', resource), 0.9):.2f}")
        row.append(percent(float(np.mean((low <= truth) & (truth <= high)))))
        row.append(f"{np.median(high / np.maximum(low, 1e-3)):.1f}×")
        if "plan" in sources:
            was_near = errors(queries, "plan", resource) <= 1.5
            is_far = errors(queries, "probe", resource) > 2
            row.append(f"{100 * np.mean(was_near & is_far):.1f}%")
        rows.append(row)
    header = ["database", "queries", *sources.values(), "p90", "in range", "range"]
    return table(header + ["made worse"] * ("plan" in sources), rows)


def cost(databases: dict[str, list[Query]]) -> str:
    rows = []
    for title, queries in databases.items():
        probe_ms = column(queries, "probe", "probe_ms")
        shares = probe_ms / column(queries, "truth", "cpu_ms")
        beyond_floor = shares[probe_ms > FLOOR_MS]
        fixed = [own for query in queries for own in query["budgets"]]
        budgets = np.array([own["budget_ms"] for own in fixed])
        overruns = column(fixed, "probe", "probe_ms") - budgets
        figures = [*np.quantile(shares, [0.5, 0.9]), *np.quantile(beyond_floor, [0.5, 0.9])]
        figures.append(np.mean(overruns > np.maximum(OVERRUN_SHARE * budgets, OVERRUN_MS)))
        rows.append([title, *(f"{100 * figure:.1f}%" for figure in figures)])
    header = ["database", "median", "p90", "median, over 2 ms", "p90, over 2 ms", "overran"]
    return table(header, rows)


def plot(databases: dict[str, list[Query]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (resource, name) in zip(figure.subplots(1, 2), RESOURCE_NAMES.items(), strict=True):
        for title, queries in databases.items():
            shares = [own["share"] for own in queries[0]["budgets"]]
            scores = [near(queries, "plan", resource)]
            for at in range(len(shares)):
                with_budget = [query | query["budgets"][at] for query in queries]
                scores.append(near(with_budget, "probe", resource))
            labels = ["no probe", *(f"{100 * share:g}%" for share in shares)]
            axes.plot(labels, [100 * score for score in scores], marker="o", label=title)
        axes.set(xlabel="budget, as a share of the query's CPU time", ylim=(25, 101))
        axes.set(ylabel=f"% of queries whose {name} estimate is within 1.5×")
    figure.axes[1].legend(fontsize=8)
    figure.savefig(path, dpi=80)


def main(results: Path, docs: Path) -> None:
    databases: dict[str, list[Query]] = {}
    for record in map(json.loads, results.read_text().splitlines()):
        databases.setdefault(DATABASES[record["database"]], []).append(record["figures"])
    sections = {resource: accuracy(databases, resource) for resource in [*FLOORS, "elapsed_ms"]}
    sections["cost"] = cost(databases)
    for name, section in sections.items():
        print(f"\n{name}\n{section}")
    plot(databases, docs / "probe-budget.png")
    fill(docs / "probe-benchmarks.md", sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("docs", type=Path)
    arguments = parser.parse_args()
    main(arguments.results, arguments.docs)
