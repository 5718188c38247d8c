"""Times our MART beside LightGBM on one thread: training, and predicting with the same trees."""

import argparse
import time
from collections.abc import Iterable
from itertools import islice

import lightgbm
import numpy as np
from boosters import Mart, fit_lightgbm, fit_mart
from common import Array

FEATURES = 20
ROUNDS = 3
LEAF = 0x80


def rows(count: int, seed: int) -> tuple[Array, Array]:
    """Draws rows of Friedman's function of five features, among fifteen that do not matter."""
    random = np.random.default_rng(seed)
    x = random.random((count, FEATURES), dtype=np.float32).astype(np.float64)
    y = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2
    return x, y + 10 * x[:, 3] + 5 * x[:, 4] + random.normal(size=count)


def training(bench: str, count: int) -> None:
    (x, y), (tests, truth) = rows(count, 1), rows(20_000, 2)
    figures = []
    for seed in range(ROUNDS):
        fit = fit_mart(bench, x, y, tests, seed)
        started = time.perf_counter()
        booster = fit_lightgbm(x, y, seed)
        seconds = time.perf_counter() - started
        errors = [np.std(p - truth) for p in (np.array(fit["predictions"]), booster.predict(tests))]
        figures.append([fit["seconds"][0], seconds, errors[0] / errors[1]])
    mart, lgbm, error = np.median(figures, axis=0)
    print(f"{count:6} rows: MART {mart:5.2f} s, LightGBM {lgbm:5.2f} s, error ratio {error:.3f}")


def as_lightgbm(mart: Mart) -> lightgbm.Booster:
    """Loads our trees into LightGBM through its text format, without the base value."""

    def line(name: str, values: Iterable[object]) -> str:
        return f"{name}={' '.join(map(str, values))}"

    def block(number: int, size: int) -> list[str]:
        splits, leaves = list(islice(all_splits, size)), list(islice(all_leaves, size + 1))
        sides = [[s["children"][side] for s in splits] for side in (0, 1)]
        left, right = ([c if c < LEAF else ~(c - LEAF) for c in side] for side in sides)
        return [
            f"Tree={number}\nnum_leaves={len(leaves)}\nnum_cat=0",
            line("split_feature", (split["column"] for split in splits)),
            line("threshold", (split["threshold"] for split in splits)),
            line("decision_type", (2 for _ in splits)),
            line("left_child", left),
            line("right_child", right),
            line("leaf_value", leaves) + "\n",
        ]

    forest = mart["forest"]
    all_splits, all_leaves = iter(forest["splits"]), iter(forest["leaves"])
    lines = ["tree\nversion=v4\nnum_class=1\nlabel_index=0", f"max_feature_idx={FEATURES - 1}"]
    lines += [line("feature_names", range(FEATURES)), line("feature_infos", ["[0:1]"] * FEATURES)]
    lines += [text for number, size in enumerate(forest["sizes"]) for text in block(number, size)]
    return lightgbm.Booster(model_str="\n".join([*lines, "end of trees\n"]))


def prediction(bench: str, trees: int) -> None:
    (x, y), (tests, _) = rows(5000, 1), rows(20_000, 2)
    figures = []
    for seed in range(ROUNDS):
        fit = fit_mart(bench, x, y, tests, seed, trees)
        booster = as_lightgbm(fit["model"])
        started = time.perf_counter()
        predictions = np.array(booster.predict(tests, num_threads=1))
        figures.append([fit["seconds"][1], time.perf_counter() - started])
        if not np.allclose(predictions + fit["model"]["base"], fit["predictions"], atol=1e-4):
            raise SystemExit("LightGBM's copy of the trees predicts something else")
    mart, lgbm = np.median(figures, axis=0) * 1e6 / len(tests)
    print(
        f"{trees:6} trees: MART {mart:5.2f} µs a row, LightGBM {lgbm:5.2f} µs, {lgbm / mart:.1f}x"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bench", help="the resource_bench program")
    program = parser.parse_args().bench
    for size in (100, 1000):
        prediction(program, size)
    for size in (5000, 20_000, 160_000):
        training(program, size)
