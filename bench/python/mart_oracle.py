"""Checks our MART against LightGBM: the same rows and settings must give the same test error."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from boosters import fit_lightgbm, fit_mart
from common import Array

TOLERANCE = 1.05
SEEDS = range(3)


def synthetic() -> Iterator[tuple[str, Array, Array]]:
    random = np.random.default_rng(1)
    x = random.random((8000, 10))
    smooth = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3]
    yield "Friedman's function", x, smooth + 5 * x[:, 4] + random.normal(size=len(x))

    rows, width = np.exp(random.uniform(2, 14, 8000)), random.integers(4, 300, 8000)
    keys = random.integers(1, 5, 8000)
    spills = 1 + 2 * (rows * width > 4e6)
    cost = np.log(rows * np.log2(rows) * (keys + width / 50) * spills)
    features = np.column_stack([rows, width, keys, rows * width, random.random(8000)])
    yield "a sort that spills", features, cost + random.normal(scale=0.1, size=len(cost))


def captured(scenarios: Path) -> Iterator[tuple[str, Array, Array]]:
    """Yields the rows of four common operators in the accuracy benchmark's largest training set."""
    scenario = next(s for s in json.loads(scenarios.read_text()) if s["key"] == "tpcds")
    nodes = [node for plan in scenario["true"][0]["training"] for node in plan if node["runs"]]
    np.random.default_rng(1).shuffle(nodes)
    for operator in ("Seq Scan", "Index Scan", "Hash Join", "Sort"):
        rows = [node for node in nodes if node["operator"] == operator]
        cpu = np.log([node["usage"]["cpu_ms"] + 0.002 for node in rows])
        yield f"captured {operator}", np.array([node["features"] for node in rows]), cpu


def check(bench: str, name: str, x: Array, y: Array) -> bool:
    """Compares the root mean squared error on the last quarter of the rows, over a few seeds."""
    x = x.astype(np.float32).astype(np.float64)
    cut = len(y) * 3 // 4
    predictions = (
        [fit_mart(bench, x[:cut], y[:cut], x[cut:], seed)["predictions"] for seed in SEEDS],
        [fit_lightgbm(x[:cut], y[:cut], seed).predict(x[cut:]) for seed in SEEDS],
    )
    mart, oracle = (float(np.sqrt(np.mean((np.array(p) - y[cut:]) ** 2))) for p in predictions)
    ratio = mart / oracle
    print(f"{name}, {len(y)} rows: MART {mart:.4f}, LightGBM {oracle:.4f}, ratio {ratio:.3f}")
    return mart <= TOLERANCE * oracle


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bench", help="the resource_bench program")
    parser.add_argument("--scenarios", type=Path, help="use captured rows from this export")
    arguments = parser.parse_args()
    tasks = captured(arguments.scenarios) if arguments.scenarios else synthetic()
    results = [check(arguments.bench, *task) for task in tasks]
    print(f"oracle result: {sum(results)} passed; {len(results) - sum(results)} failed")
    sys.exit(not all(results))
