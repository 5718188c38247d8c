"""Our MART and LightGBM, fitted at the same settings."""

import json
import subprocess
from typing import TypedDict

import lightgbm
from common import Array

TREES = 1000
SETTINGS = {"max_leaves": 10, "learning_rate": 0.1, "subsample": 0.7, "min_leaf_rows": 5}


class Split(TypedDict):
    column: int
    threshold: float
    children: list[int]


class Forest(TypedDict):
    sizes: list[int]
    splits: list[Split]
    leaves: list[float]


class Mart(TypedDict):
    base: float
    forest: Forest


class Fit(TypedDict):
    model: Mart
    predictions: list[float]
    seconds: list[float]


def fit_mart(bench: str, x: Array, y: Array, tests: Array, seed: int, trees: int = TREES) -> Fit:
    rows = {"features": x.tolist(), "targets": y.tolist(), "tests": tests.tolist()}
    task = json.dumps({**SETTINGS, **rows, "iterations": trees, "seed": seed})
    done = subprocess.run([bench, "mart"], input=task, capture_output=True, text=True, check=True)
    fit: Fit = json.loads(done.stdout)
    return fit


def fit_lightgbm(x: Array, y: Array, seed: int) -> lightgbm.Booster:
    parameters = {
        "num_leaves": SETTINGS["max_leaves"],
        "learning_rate": SETTINGS["learning_rate"],
        "bagging_fraction": SETTINGS["subsample"],
        "bagging_freq": 1,
        "min_data_in_leaf": SETTINGS["min_leaf_rows"],
        "num_threads": 1,
        "seed": seed,
        "verbosity": -1,
    }
    return lightgbm.train(parameters, lightgbm.Dataset(x, y), TREES)
