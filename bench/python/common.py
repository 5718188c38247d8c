"""The shapes of the JSON that `resource_bench export` writes, and the paper's error measures."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Usage = dict[str, float]

# Added to both sides of every ratio, as the model crate does, so that zero is an ordinary value.
FLOORS = {"cpu_ms": 0.002, "logical_reads": 0.5}
RESOURCE_NAMES = {"cpu_ms": "CPU", "logical_reads": "reads"}


class Node(TypedDict):
    operator: str
    parent: int | None
    runs: bool
    features: list[float]
    usage: Usage


Plan = list[Node]


class Test(TypedDict):
    truth: Usage
    rerun: Usage
    estimates: dict[str, Usage]
    low: Usage
    high: Usage
    confidence: str
    elapsed: dict[str, float]
    is_parallel: bool
    operators: Plan


class Fold(TypedDict):
    training: list[Plan]
    tests: list[Test]


class Memory(TypedDict):
    large: int
    within_2: list[float]
    balanced: int
    spill_right: list[float]


class Scenario(TypedDict):
    key: str
    title: str
    has_baselines: bool
    timed_out: int
    memory: Memory | None
    planned: list[Fold]
    true: list[Fold]


def tests_of(folds: list[Fold]) -> list[Test]:
    return [test for fold in folds for test in fold["tests"]]


@dataclass
class Scores:
    l1_error: float
    within_1_5: float
    within_2: float
    over_3: float
    median: float
    p90: float


def score(tests: list[Test], technique: str, resource: str) -> Scores:
    """Scores a technique. The name `rerun` scores one more run as if it were an estimate."""
    usages = [t["rerun"] if technique == "rerun" else t["estimates"][technique] for t in tests]
    estimates = np.array([usage[resource] for usage in usages]) + FLOORS[resource]
    truths = np.array([test["truth"][resource] for test in tests]) + FLOORS[resource]
    ratios = np.maximum(estimates / truths, truths / estimates)
    return Scores(
        l1_error=float(np.mean(np.abs(estimates - truths) / estimates)),
        within_1_5=float(np.mean(ratios <= 1.5)),
        within_2=float(np.mean(ratios <= 2)),
        over_3=float(np.mean(ratios > 3)),
        median=float(np.median(ratios)),
        p90=float(np.quantile(ratios, 0.9, method="inverted_cdf")),
    )


def coverage(tests: list[Test], resource: str) -> float:
    covered = [t["low"][resource] <= t["truth"][resource] <= t["high"][resource] for t in tests]
    return float(np.mean(covered))


def median_span(tests: list[Test], resource: str) -> float:
    """Returns the median ratio of a range's high end to its low end."""
    floor = FLOORS[resource]
    spans = [(t["high"][resource] + floor) / (t["low"][resource] + floor) for t in tests]
    return float(np.median(spans))
