"""Scores the results of `resource_bench running`. Writes their tables and plot in docs/."""

import argparse
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pages import fill, percent, table
from probe import DATABASES

# The figures of one query or of one reading of it, as `resource_bench running` writes them.
Record = dict[str, Any]
# Gives the progress and the remaining time at a reading, or None for each if it cannot tell.
Method = Callable[[Record, Record], tuple[float | None, float | None]]

MIN_ELAPSED_MS = 1000
# A cancel is in time within this share of its limit, or within this much CPU time.
TOLERATED_SHARE = 0.1
TOLERATED_MS = 20
PLOTTED_CURVES = 8


def by_activity(_query: Record, reading: Record) -> tuple[float | None, float | None]:
    return reading["progress"], reading["remaining_ms"]


def by_estimate(query: Record, reading: Record) -> tuple[float | None, float | None]:
    total = query["estimate_ms"]
    return min(reading["at_ms"] / total, 1), max(total - reading["at_ms"], 0)


def count_of(cell: str) -> float:
    factor = {"k": 1e3, "M": 1e6}.get(cell[-1], 1)
    return float(cell.rstrip("kM").replace(",", "")) * factor


def scans_of(reading: Record) -> list[tuple[float, float]]:
    """Returns the reads of each scan in a report, so far and in all."""
    rows = [re.split(r" {2,}", line.strip()) for line in reading["report"]]
    scans = [row for row in rows if len(row) == 8 and " Scan on " in row[7]]
    return [(count_of(row[2]), count_of(row[3])) for row in scans]


def by_driving_scan(query: Record, reading: Record) -> tuple[float | None, float | None]:
    """Takes the scan that proves to make the most reads, with hindsight, for the whole query."""
    last, now = max(map(scans_of, query["readings"][::-1]), key=len), scans_of(reading)
    if not now or len(now) != len(last):
        return None, None
    driver = int(np.argmax([total for _, total in last]))
    share = min(now[driver][0] / max(last[driver][1], 1), 1)
    return share, reading["at_ms"] * (1 - share) / share if share > 0 else None


METHODS: dict[str, Method] = {
    "`activity`": by_activity,
    "the estimate alone": by_estimate,
    "the driving scan alone": by_driving_scan,
}


def distance(query: Record, method: Method) -> float:
    """Returns the mean distance from the true share of time. No answer counts as one half."""
    shares = [(method(query, own)[0], own["at_ms"]) for own in query["readings"]]
    total = query["elapsed_ms"]
    return float(np.mean([abs((0.5 if s is None else s) - at / total) for s, at in shares]))


def is_near_at_half_time(query: Record, method: Method) -> bool:
    reading = min(query["readings"], key=lambda own: abs(own["at_ms"] - query["elapsed_ms"] / 2))
    ratio = (method(query, reading)[1] or 0) / (query["elapsed_ms"] - reading["at_ms"])
    return bool(1 / 1.5 <= ratio <= 1.5)


def progress(databases: dict[str, list[Record]]) -> str:
    everything = [query for queries in databases.values() for query in queries]
    rows = []
    for title, queries in (databases | {"**all**": everything}).items():
        row = [title, str(len(queries))]
        for method in METHODS.values():
            mean = np.mean([distance(query, method) for query in queries])
            near = np.mean([is_near_at_half_time(query, method) for query in queries])
            row.append(f"{mean:.2f}, {percent(float(near))}")
        untold = [own["progress"] is None for query in queries for own in query["readings"]]
        rows.append([*row, percent(float(np.mean(untold)))])
    return table(["database", "queries", *METHODS, "NULL"], rows)


def plot(queries: list[Record], path: Path) -> None:
    """Plots queries at even steps from the best to the worst."""
    ranked = sorted(queries, key=lambda query: distance(query, by_activity))
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    ranks = np.linspace(0, len(ranked) - 1, PLOTTED_CURVES).round().astype(int)
    for axes, rank in zip(figure.subplots(2, PLOTTED_CURVES // 2).flat, ranks, strict=True):
        query = ranked[rank]
        times = [own["at_ms"] / query["elapsed_ms"] for own in query["readings"]]
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.5)
        for (name, method), width in zip(METHODS.items(), (2.2, 1, 1), strict=True):
            shares = np.array([method(query, own)[0] for own in query["readings"]], dtype=float)
            axes.plot(times, shares, label=name.strip("`"), linewidth=width)
        title = f"{query['database']} {query['label']}, {query['elapsed_ms'] / 1e3:.1f} s"
        axes.set_title(f"{title} ({rank + 1} of {len(ranked)})", fontsize=9)
    figure.axes[0].legend(fontsize=8)
    figure.supxlabel("true share of the elapsed time")
    figure.supylabel("progress")
    figure.savefig(path, dpi=80)


def cancel(records: list[Record]) -> str:
    """Tabulates the median and the largest excess. That of reads is put in CPU time too."""
    columns = sorted({(own["setting"], own["limit"]) for own in records})
    rows = []
    for kind in dict.fromkeys(own["kind"] for own in records):
        row, in_time = [kind], []
        for setting, limit in columns:
            key = (kind, setting, limit)
            runs = [own for own in records if (own["kind"], own["setting"], own["limit"]) == key]
            used = np.array([own[setting.removeprefix("cancel_")] for own in runs])
            excess_ms = (1 - limit / used) * np.array([own["cpu_ms"] for own in runs])
            in_time += list((used - limit <= TOLERATED_SHARE * limit) | (excess_ms <= TOLERATED_MS))
            row.append(f"{np.median(excess_ms):.0f}, {excess_ms.max():.0f}" if runs else "")
        rows.append([*row, f"{sum(in_time)} of {len(in_time)}"])
    titles = [f"{limit:,.0f} {'ms' if 'cpu' in name else 'reads'}" for name, limit in columns]
    return table(["statement", *titles, "in time"], rows)


def cold(records: list[Record]) -> str:
    rows = []
    for title, name in (("on the disk", "cold_ms"), ("in the kernel's cache", "warm_ms")):
        runs = [(own[name], own["estimate"]) for own in records if own[name] is not None]
        ratios = np.array([ms / own["elapsed_ms"] for ms, own in runs])
        shares = [
            np.mean((1 / 1.5 <= ratios) & (ratios <= 1.5)),
            np.mean([own["elapsed_ms_low"] <= ms <= own["elapsed_ms_high"] for ms, own in runs]),
            np.mean(["wait for the disk" in "".join(own["warnings"]) for _, own in runs]),
        ]
        errors = [f"{np.median(ratios):.2f}×", f"{ratios.max():.1f}×"]
        rows.append([title, str(len(runs)), *errors, *(percent(float(s)) for s in shares)])
    header = ["the data is", "queries", "median actual / estimate", "largest", "within 1.5×"]
    return table([*header, "in range", "warned"], rows)


def main(results: Path, docs: Path) -> None:
    parts: dict[str, list[Record]] = {}
    for line in map(json.loads, results.read_text().splitlines()):
        parts.setdefault(line["part"], []).append(line["figures"] | {"database": line["database"]})
    queries = [own for own in parts["progress"] if own["elapsed_ms"] >= MIN_ELAPSED_MS]
    databases: dict[str, list[Record]] = {}
    for query in queries:
        databases.setdefault(DATABASES[query["database"]], []).append(query)
    sections = {
        "progress": progress(databases),
        "cancel": cancel(parts["cancel"]),
        "cold": cold(parts["cold"]),
    }
    for name, section in sections.items():
        print(f"\n{name}\n{section}")
    plot(queries, docs / "progress.png")
    fill(docs / "running-benchmarks.md", sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("docs", type=Path)
    arguments = parser.parse_args()
    main(arguments.results, arguments.docs)
