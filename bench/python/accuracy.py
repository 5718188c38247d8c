"""Scores every technique on the exported scenarios, and writes the tables and plots in docs/."""

import argparse
import json
import re
import warnings
from pathlib import Path

import rivals
from common import FLOORS, RESOURCE_NAMES, Scenario, coverage, score, tests_of
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

TECHNIQUES = ["planner_cost", "[8]", "linear", "SVM", "REGTREE", "mart", "scaling", "default"]
CONFIDENCES = {"high": "#1b7837", "medium": "#e08214", "low": "#c51b7d"}


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def percent(share: float) -> str:
    return f"{100 * share:.0f}%"


def summary(scenarios: list[Scenario], resource: str) -> str:
    header = ["trained on → tested on", "queries", "timed out", "within 1.5×", "within 2×"]
    header += ["median", "p90", "L1", "in range", "with true rows", "rerun"]
    rows = []
    for scenario in scenarios:
        tests = tests_of(scenario["planned"])
        own = score(tests, "default", resource)
        counts = [scenario["title"], str(len(tests)), str(scenario["timed_out"])]
        shares = [f"**{percent(own.within_1_5)}**", percent(own.within_2)]
        ratios = [f"{value:.2f}" for value in (own.median, own.p90, own.l1_error)]
        context = [
            coverage(tests, resource),
            score(tests_of(scenario["true"]), "default", resource).within_1_5,
            score(tests, "rerun", resource).within_1_5,
        ]
        rows.append(counts + shares + ratios + [percent(share) for share in context])
    return table(header, rows)


def techniques(scenarios: list[Scenario], resource: str, true_rows: bool) -> str:
    def cell(scenario: Scenario, technique: str) -> str:
        tests = tests_of(scenario["true"] if true_rows else scenario["planned"])
        own = score(tests, technique, resource)
        shares = f"{100 * own.within_1_5:.0f} / {100 * own.within_2:.0f}"
        return f"{shares}<br>{own.median:.3g} / {own.p90:.3g}<br>{own.l1_error:.3g}"

    # The planner's cost does not change with the true rows.
    names = TECHNIQUES[1:] if true_rows else TECHNIQUES
    rows = [[s["title"], *(cell(s, name) for name in names)] for s in scenarios]
    return table(["trained on → tested on", *names], rows)


def confidence(scenarios: list[Scenario]) -> str:
    tests = [t for s in scenarios if s["key"] != "seen" for t in tests_of(s["planned"])]
    rows = []
    for level in CONFIDENCES:
        own = [test for test in tests if test["confidence"] == level]
        scores = [score(own, "default", resource) for resource in FLOORS]
        cells = [c for s in scores for c in (percent(s.within_1_5), f"{s.p90:.2f}")]
        rows.append([level, str(len(own)), *cells])
    measures = [f"{name} {m}" for name in RESOURCE_NAMES.values() for m in ("within 1.5×", "p90")]
    return table(["confidence", "queries", *measures], rows)


def memory(scenarios: list[Scenario]) -> str:
    header = ["trained on → tested on", "over 1 MB", "within 2×", "with true rows"]
    header += ["half of which spill", "spill right", "with true rows"]
    rows = []
    for scenario in scenarios:
        if own := scenario["memory"]:
            sizes = [str(own["large"]), *map(percent, own["within_2"])]
            spills = [str(own["balanced"]), *map(percent, own["spill_right"])]
            rows.append([scenario["title"], *sizes, *spills])
    return table(header, rows)


def plot(scenarios: list[Scenario], resource: str, path: Path) -> None:
    figure = Figure(figsize=(11, 11), layout="constrained")
    for axes, scenario in zip(figure.subplots(3, 3).flat, scenarios, strict=True):
        tests, floor = tests_of(scenario["planned"]), FLOORS[resource]
        series = [("planner's cost", "#bbbbbb", "planner_cost", tests)]
        for level, colour in CONFIDENCES.items():
            own = [test for test in tests if test["confidence"] == level]
            series.append((f"{level} confidence", colour, "default", own))
        for label, colour, technique, own in series:
            actual = [test["truth"][resource] + floor for test in own]
            estimate = [test["estimates"][technique][resource] + floor for test in own]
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


def fill(page: Path, sections: dict[str, str]) -> None:
    """Replaces what stands between `<!-- name -->` and `<!-- end -->`."""
    pattern = re.compile(r"<!-- ([\w ]+) -->\n.*?<!-- end -->", re.DOTALL)
    text = pattern.sub(
        lambda m: f"<!-- {m[1]} -->\n{sections[m[1]]}\n<!-- end -->", page.read_text()
    )
    page.write_text(text)


def main(export: Path, docs: Path) -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    scenarios: list[Scenario] = json.loads(export.read_text())
    for scenario in scenarios:
        print(f"fitting the other rivals: {scenario['title']}", flush=True)
        for fold in scenario["planned"] + scenario["true"]:
            rivals.add_estimates(fold)
    sections = {"confidence": confidence(scenarios), "memory": memory(scenarios)}
    for resource in FLOORS:
        sections[f"summary {resource}"] = summary(scenarios, resource)
        sections[f"planned {resource}"] = techniques(scenarios, resource, true_rows=False)
        sections[f"true {resource}"] = techniques(scenarios, resource, true_rows=True)
        plot(scenarios, resource, docs / f"accuracy-{resource}.png")
        print(f"\n{RESOURCE_NAMES[resource]}\n{sections[f'summary {resource}']}")
    fill(docs / "benchmarks.md", sections)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("export", type=Path)
    parser.add_argument("docs", type=Path)
    arguments = parser.parse_args()
    main(arguments.export, arguments.docs)
