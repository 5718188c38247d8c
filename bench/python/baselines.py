"""The paper's other baselines, fitted with stock libraries on the exported operator rows."""

from collections import defaultdict
from collections.abc import Callable

import lightgbm
import numpy as np
from common import FLOORS, Array, Fold, Node, Plan
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVR

Predictor = Callable[[Array], Array]
Learner = Callable[[Array, Array], Predictor]

# The paper trains on fewer than 5,000 examples in all.
MAX_ROWS = 1000


def selected_linear(x: Array, y: Array) -> Predictor:
    """Fits least squares, adding features while the error on a held-out fifth of rows falls."""
    held_out = np.arange(len(y)) % 5 == 0

    def error(columns: list[int]) -> float:
        line = LinearRegression().fit(x[~held_out][:, columns], y[~held_out])
        return float(np.mean((line.predict(x[held_out][:, columns]) - y[held_out]) ** 2))

    chosen: list[int] = []
    best = np.inf
    while options := [c for c in range(x.shape[1]) if c not in chosen and np.ptp(x[:, c]) > 0]:
        lowest, column = min((error([*chosen, c]), c) for c in options)
        if lowest >= 0.99 * best:
            break
        best = lowest
        chosen.append(column)
    if not chosen:
        return constant(y)
    line = LinearRegression().fit(x[:, chosen], y)
    return lambda rows: np.array(line.predict(rows[:, chosen]))


def svm(kernel: str) -> Learner:
    def learn(x: Array, y: Array) -> Predictor:
        machine = SVR(kernel=kernel, degree=1, coef0=1, C=10, epsilon=0.001, max_iter=200_000)
        model = TransformedTargetRegressor(
            make_pipeline(MinMaxScaler(), machine), transformer=StandardScaler()
        ).fit(x, y)
        return lambda rows: np.array(model.predict(rows))

    return learn


def regtree(x: Array, y: Array) -> Predictor:
    """Fits boosted trees with a linear model in each leaf."""
    parameters = {"linear_tree": True, "num_leaves": 10, "min_data_in_leaf": 5, "verbosity": -1}
    booster = lightgbm.train({**parameters, "num_threads": 1}, lightgbm.Dataset(x, y), 200)
    return lambda rows: np.array(booster.predict(rows))


def constant(y: Array) -> Predictor:
    return lambda rows: np.full(len(rows), np.mean(y))


def fit(rows: list[tuple[str, list[float], float]], learn: Learner) -> dict[str, Predictor]:
    by_operator = defaultdict(list)
    for operator, features, target in rows:
        by_operator[operator].append([*features, target])
    models = {}
    for operator, operator_rows in by_operator.items():
        table = np.array(operator_rows[:: -(-len(operator_rows) // MAX_ROWS)])
        x, y = table[:, :-1], table[:, -1]
        models[operator] = learn(x, y) if len(y) >= 10 and np.ptp(y) > 0 else constant(y)
    return models


def per_operator(fold: Fold, resource: str, learn: Learner) -> list[float]:
    """Estimates each test as a sum of operator models. An operator without one counts as zero."""
    nodes = [node for plan in fold["training"] for node in plan if node["runs"]]
    models = fit([(n["operator"], n["features"], n["usage"][resource]) for n in nodes], learn)
    totals = np.zeros(len(fold["tests"]))
    for operator, model in models.items():
        operator_rows = [
            (at, node["features"])
            for at, test in enumerate(fold["tests"])
            for node in test["operators"]
            if node["operator"] == operator and node["runs"]
        ]
        if operator_rows:
            estimates = np.maximum(model(np.array([features for _, features in operator_rows])), 0)
            np.add.at(totals, [at for at, _ in operator_rows], estimates)
    return [float(total) for total in totals]


def bottom_up(plan: Plan, cumulative: Callable[[Node, float], float]) -> float:
    """Gives each node the total of its children, and adds up what the top nodes return."""
    below = [0.0] * len(plan)
    total = 0.0
    for at in reversed(range(len(plan))):
        used = cumulative(plan[at], below[at]) if plan[at]["runs"] else below[at]
        if (parent := plan[at]["parent"]) is None:
            total += used
        else:
            below[parent] += used
    return total


def akdere(fold: Fold, resource: str) -> list[float]:
    """Estimates as the paper's reference [8] does, with linear models of each subtree's usage."""
    rows = []

    def record(node: Node, below: float) -> float:
        rows.append((node["operator"], [*node["features"], below], below + node["usage"][resource]))
        return rows[-1][2]

    for plan in fold["training"]:
        bottom_up(plan, record)
    models = fit(rows, selected_linear)

    def predict(node: Node, below: float) -> float:
        model = models.get(node["operator"])
        return max(float(model(np.array([[*node["features"], below]]))[0]), 0) if model else below

    return [bottom_up(test["operators"], predict) for test in fold["tests"]]


def add_estimates(fold: Fold) -> None:
    for resource in FLOORS:
        # The kernels that did best in the paper.
        kernel = "poly" if resource == "cpu_ms" else "rbf"
        for name, estimates in {
            "[8]": akdere(fold, resource),
            "SVM": per_operator(fold, resource, svm(kernel)),
            "REGTREE": per_operator(fold, resource, regtree),
        }.items():
            for test, estimate in zip(fold["tests"], estimates, strict=True):
                test["estimates"].setdefault(name, {})[resource] = estimate
