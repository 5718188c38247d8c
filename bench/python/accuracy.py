"""Scores every technique on the exported scenarios. Writes the tables, CSV and plots in docs/."""

import argparse
import csv
import json
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import baselines
from common import (
    FLOORS,
    RESOURCE_NAMES,
    Scenario,
    Scores,
    coverage,
    median_span,
    score,
    tests_of,
)
from matplotlib.figure import Figure
from pages import fill, percent, table
from sklearn.exceptions import ConvergenceWarning

# Each technique's name in the export and the CSV file, and its column title in benchmarks.md.
TECHNIQUES = {
    "planner_cost": "planner's cost",
    "[8]": "linear, by subtree",
    "linear": "linear, by operator",
    "SVM": "support vectors",
    "REGTREE": "trees with linear leaves",
    "mart": "trees",
    "scaling": "trees with scaling",
    "default": "this extension",
}
CONFIDENCES = {"high": "#1b7837", "medium": "#e08214", "low": "#c51b7d"}


@dataclass
class Result:
    """The scores of one technique on one scenario, for one resource and one kind of row counts."""

    scenario: str
    title: str
    technique: str
    resource: str
    row_counts: str
    scores: Scores


def summary(scenarios: list[Scenario], resource: str) -> str:
    header = ["trained on → tested on", "queries", "timed out", "within 1.5×", "within 2×"]
    header += ["median", "p90", "L1", "in range", "range", "with true rows", "rerun"]
    others = ["rerun"]
    if resource == "cpu_ms":
        header.append("at a fixed speed")
        others.append("fixed")
    rows = []
    for scenario in scenarios:
        tests = tests_of(scenario["planned"])
        scores = score(tests, "default", resource)
        counts = [scenario["title"], str(len(tests)), str(scenario["timed_out"])]
        shares = [f"**{percent(scores.within_1_5)}**", percent(scores.within_2)]
        ratios = [f"{value:.2f}" for value in (scores.median, scores.p90, scores.l1_error)]
        ranges = [percent(coverage(tests, resource)), f"{median_span(tests, resource):.1f}×"]
        context = [score(tests_of(scenario["true"]), "default", resource)]
        context += [score(tests, other, resource) for other in others]
        rows.append(counts + shares + ratios + ranges + [percent(s.within_1_5) for s in context])
    return table(header, rows)


def elapsed(scenarios: list[Scenario]) -> str:
    """Tabulates the share within 1.5× in elapsed time beside that in CPU time, by kind of plan."""
    rows = []
    for scenario in scenarios:
        row = [scenario["title"]]
        for is_parallel in (False, True):
            tests = [t for t in tests_of(scenario["planned"]) if t["is_parallel"] == is_parallel]
            times, floor = [test["elapsed"] for test in tests], FLOORS["cpu_ms"]
            ratios = [(own["estimate"] + floor) / (own["truth"] + floor) for own in times]
            near = sum(1 / 1.5 <= ratio <= 1.5 for ratio in ratios)
            covered = sum(own["low"] <= own["truth"] <= own["high"] for own in times)
            row.append(str(len(tests)))
            if tests:
                cpu = score(tests, "default", "cpu_ms").within_1_5
                row += map(percent, (cpu, near / len(tests), covered / len(tests)))
            else:
                row += [""] * 3
        rows.append(row)
    figures = ["CPU", "elapsed", "in range"]
    return table(["trained on → tested on", "serial", *figures, "parallel", *figures], rows)


def score_techniques(scenarios: list[Scenario]) -> list[Result]:
    return [
        Result(s["key"], s["title"], name, resource, counts, score(tests_of(folds), name, resource))
        for s in scenarios
        for name in TECHNIQUES
        for resource in FLOORS
        for counts, folds in (("planned", s["planned"]), ("true", s["true"]))
        # The planner's cost does not change with the true rows.
        if (name, counts) != ("planner_cost", "true")
    ]


def techniques(results: list[Result]) -> str:
    """Tabulates each technique's share within 1.5× from the plan alone, as CPU / reads."""
    shares = {
        (result.scenario, result.technique, result.resource): result.scores.within_1_5
        for result in results
        if result.row_counts == "planned"
    }

    def cell(scenario: str, technique: str) -> str:
        text = " / ".join(f"{100 * shares[scenario, technique, name]:.0f}" for name in FLOORS)
        return f"**{text}**" if technique == "default" else text

    titles = {result.scenario: result.title for result in results}
    rows = [[title, *(cell(key, name) for name in TECHNIQUES)] for key, title in titles.items()]
    return table(["trained on → tested on", *TECHNIQUES.values()], rows)


def write_csv(results: list[Result], path: Path) -> None:
    header = ["scenario", "title", "technique", "resource", "row_counts"]
    header += ["within_1_5_percent", "within_2_percent", "median_ratio", "p90_ratio", "l1_error"]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for result in results:
            scores = result.scores
            writer.writerow(
                [result.scenario, result.title, result.technique, result.resource]
                + [result.row_counts]
                + [f"{100 * share:.0f}" for share in (scores.within_1_5, scores.within_2)]
                + [f"{error:.3g}" for error in (scores.median, scores.p90, scores.l1_error)]
            )


def confidence(scenarios: list[Scenario]) -> str:
    rows = []
    for kind, is_seen in (("new", False), ("seen before", True)):
        chosen = [s for s in scenarios if ("seen" in s["key"]) == is_seen]
        tests = [test for scenario in chosen for test in tests_of(scenario["planned"])]
        for level in CONFIDENCES:
            if at_level := [test for test in tests if test["confidence"] == level]:
                scores = [score(at_level, "default", resource) for resource in FLOORS]
                cells = [c for s in scores for c in (percent(s.within_1_5), f"{s.over_3:.1%}")]
                counts = [str(len(at_level)), percent(len(at_level) / len(tests))]
                rows.append([f"{kind}, {level}", *counts, *cells])
    measures = ("within 1.5×", "over 3× off")
    header = [f"{name} {measure}" for name in RESOURCE_NAMES.values() for measure in measures]
    return table(["statement, confidence", "queries", "share", *header], rows)


def texts(folder: Path) -> str:
    """Tabulates how many of pg_stat_statements' texts were estimated, and why the rest were not."""
    workloads: dict[str, dict[str, str | None]] = {}
    for path in sorted(folder.glob("*.texts.json")):
        name = re.split(r"[-.]", path.name)[0]
        workloads.setdefault(name, {}).update(json.loads(path.read_text()))
    rows = []
    for name, outcomes in workloads.items():
        errors = Counter(error.replace("|", r"\|") for error in outcomes.values() if error)
        reasons = "; ".join(f"{count} × `{error}`" for error, count in errors.most_common())
        share = percent(1 - errors.total() / len(outcomes))
        rows.append([name, str(len(outcomes)), share, reasons])
    return table(["workload", "texts", "estimated", "errors"], rows)


def memory(scenarios: list[Scenario]) -> str:
    header = ["trained on → tested on", "over 1 MB", "within 2×", "with true rows"]
    header += ["half of which spill", "spill right", "with true rows"]
    rows = []
    for scenario in scenarios:
        if scores := scenario["memory"]:
            sizes = [str(scores["large"]), *map(percent, scores["within_2"])]
            spills = [str(scores["balanced"]), *map(percent, scores["spill_right"])]
            rows.append([scenario["title"], *sizes, *spills])
    return table(header, rows)


def plot(scenarios: list[Scenario], resource: str, path: Path) -> None:
    figure = Figure(figsize=(11, 11), layout="constrained")
    for axes, scenario in zip(figure.subplots(3, 3).flat, scenarios, strict=True):
        tests, floor = tests_of(scenario["planned"]), FLOORS[resource]
        series = [("planner's cost", "#bbbbbb", "planner_cost", tests)]
        for level, colour in CONFIDENCES.items():
            at_level = [test for test in tests if test["confidence"] == level]
            series.append((f"{level} confidence", colour, "default", at_level))
        for label, colour, technique, at_level in series:
            actual = [test["truth"][resource] + floor for test in at_level]
            estimate = [test["estimates"][technique][resource] + floor for test in at_level]
            axes.scatter(actual, estimate, s=9, color=colour, label=label, linewidths=0)
        truths = [test["truth"][resource] + floor for test in tests]
        ends = (min(truths) / 3, max(truths) * 3)
        for factor in (1 / 1.5, 1.5):
            axes.plot(ends, [end * factor for end in ends], color="black", linewidth=0.5)
        axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
        axes.set_title(scenario["title"], fontsize=9)
    figure.axes[0].legend(fontsize=8)
    figure.supxlabel(f"actual {resource}")
    figure.supylabel(f"estimated {resource} (the lines are 1.5× off)")
    figure.savefig(path, dpi=80)


def main(export: Path, docs: Path) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    scenarios: list[Scenario] = json.loads(export.read_text())
    compared = [scenario for scenario in scenarios if scenario["has_baselines"]]
    for scenario in compared:
        print(f"fitting the other baselines: {scenario['title']}", flush=True)
        for fold in scenario["planned"] + scenario["true"]:
            baselines.add_estimates(fold)
    results = score_techniques(compared)
    write_csv(results, docs / "techniques.csv")
    sections = {
        "confidence": confidence(scenarios),
        "elapsed": elapsed(scenarios),
        "memory": memory(scenarios),
        "texts": texts(export.parent),
        "techniques": techniques(results),
    }
    for resource in FLOORS:
        sections[f"summary {resource}"] = summary(scenarios, resource)
        plot(compared, resource, docs / f"accuracy-{resource}.png")
        print(f"\n{RESOURCE_NAMES[resource]}\n{sections[f'summary {resource}']}")
    print(f"\n{sections['elapsed']}\n\n{sections['confidence']}\n\n{sections['texts']}")
    fill(docs / "benchmarks.md", sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path)
    parser.add_argument("docs", type=Path)
    arguments = parser.parse_args()
    main(arguments.export, arguments.docs)
