"""Our rows, computed now, beside the stored ones. Every accuracy study goes through here."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from importlib.metadata import version

from benchmarks import stored
from benchmarks.cases import Method, Suite, fingerprint
from benchmarks.common import Settings, geometric_mean, print_table, quiet
from benchmarks.scoring import Scores, score

DEFAULT, COSTLY_RUNS = "Default", "Costly runs alone"
RELEASE = "Release"  # How the name of a release's stored row begins.
TITLES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "Coverage of 95% intervals"}


def store(suite: Suite, default: Method, settings: Settings) -> bool:
    """Refresh the stored rows if the command asks for that, and say whether it did."""
    if settings.refresh_peers:
        for name, (package, method) in suite.peers.items():
            stored.record(suite, name, method, f"{package} {version(package)}", settings.resume)
    if label := settings.record_release:
        stored.record(suite, f"{RELEASE} {label}", default, f"rnamf_torch {label}", settings.resume)
    return settings.refresh_peers or bool(settings.record_release)


class Comparison:
    """Medians over designs, for each problem and method.

    Args:
        suite: The problems.
        methods: Ours, which are run at once. Unlike a peer's, a crash of theirs is an error.
        repetitions: Use only so many designs of each problem.
    """

    def __init__(
        self, suite: Suite, methods: Mapping[str, Method], repetitions: int | None = None
    ) -> None:
        self.suite, self.ours, self.notes = suite, list(methods), []
        self.scores: dict[str, dict[str, Scores]] = {}
        figures = stored.load(suite.name)
        for problem, cases in suite.cases.items():
            with quiet():
                row = {
                    name: Scores.median([score(c.y_test, run(*c[:3])) for c in cases[:repetitions]])
                    for name, run in methods.items()
                }
            self.scores[problem] = row | self._read(problem, figures.get(problem, {}))
        names = dict.fromkeys(name for row in figures.values() for name in row)
        self.releases = [name for name in names if name.startswith(RELEASE)]
        self.peers = [name for name in names if name not in self.releases]
        self.versions = sorted({e["version"] for row in figures.values() for e in row.values()})
        if repetitions:
            self.notes.append(f"Our rows use at most {repetitions} designs; stored rows use all.")

    def _read(self, problem: str, entries: dict[str, stored.Entry]) -> dict[str, Scores]:
        runs = fingerprint(self.suite.cases[problem])
        current = {name: entry for name, entry in entries.items() if entry["runs"] == runs}
        if lacking := [name for name in self.suite.peers | entries if name not in current]:
            self.notes.append(
                f"No figures are stored for the present runs of {problem}: {'; '.join(lacking)}. "
                "See --refresh-peers and --record-release."
            )
        for name, entry in current.items():
            if failures := entry.get("failures"):
                count = f"{len(failures)} of {entry['designs']}"
                self.notes.append(f"{name} failed on {count} designs of {problem}: {failures[0]}")
        return {name: stored.scores(entry) for name, entry in current.items() if "rmse" in entry}

    def ratios(self, method: str, others: list[str], metric: str = "rmse") -> list[float]:
        """Over the best of `others`, on each problem that has both figures."""
        return [
            getattr(row[method], metric) / min(rivals)
            for row in self.scores.values()
            if method in row and (rivals := [getattr(row[o], metric) for o in others if o in row])
        ]

    def print_summary(self) -> None:
        methods = [name for name in (*self.ours, *self.releases) if name != COSTLY_RUNS]
        columns = [self._summary(method) for method in methods]
        measures = dict.fromkeys(measure for column in columns for measure in column)
        rows = [[measure, *(column.get(measure, "") for column in columns)] for measure in measures]
        print_table(["Over problems", *methods], rows)

    def _summary(self, method: str) -> dict[str, float]:
        summary = {}
        for metric in ("rmse", "crps"):
            if ratios := self.ratios(method, self.peers, metric):
                label = f"{TITLES[metric]} over the best peer's, geometric mean"
                summary[label] = geometric_mean(ratios)
        if ratios := self.ratios(method, [COSTLY_RUNS]):
            label = "RMSE over the present default's on the costly runs alone"
            summary[f"{label}, geometric mean"] = geometric_mean(ratios)
            summary[f"{label}, worst"] = max(ratios)
        for release in self.releases:
            if ratios := self.ratios(method, [release]):
                summary[f"RMSE over that of {release}, geometric mean"] = geometric_mean(ratios)
                summary[f"RMSE over that of {release}, worst"] = max(ratios)
        if covered := [row[method].coverage for row in self.scores.values() if method in row]:
            summary["Coverage, least"] = min(covered)
            summary["Coverage, median"] = statistics.median(covered)
        return summary

    def print_tables(self, metrics: tuple[str, ...] = ("rmse", "coverage")) -> None:
        methods = [*self.ours, *self.releases, *self.peers]
        for metric in metrics:
            rows = [
                [problem, *(getattr(row[m], metric) if m in row else "none" for m in methods)]
                for problem, row in self.scores.items()
            ]
            print_table(["Problem", *methods], rows, f"{TITLES[metric]}:")
        print(f"Stored figures are from {', '.join(self.versions) or 'nowhere yet'}.\n")
        print("".join(f"- {note}\n" for note in self.notes), flush=True)


def report(suite: Suite, methods: Mapping[str, Method], settings: Settings) -> None:
    """The whole of a study that needs no more than the usual tables."""
    if not store(suite, methods[DEFAULT], settings):
        comparison = Comparison(suite, methods, settings.repetitions)
        comparison.print_summary()
        comparison.print_tables()
