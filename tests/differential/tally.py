"""Count verdicts, and print them as Markdown."""

import collections
import hashlib

from .campaign import FIRST_TASK
from .paths import GENERATING, PATHS
from .questions import QUESTIONS
from .verdicts import CRASH, REFUSED, VERDICTS, WRONG


class Tally:
    def __init__(self):
        self.models = set()
        self.findings = []

    def add(self, source, findings):
        self.models.add(hashlib.sha256(source.encode()).digest())
        self.findings += findings

    @property
    def failures(self):
        return [finding for finding in self.findings if finding.outcome.verdict in (WRONG, CRASH)]

    @property
    def refused_by_auto(self):
        """The share of all models that have an answer and do not get it from `solve`."""
        verdicts = [finding.outcome.verdict for finding in self.findings if finding.outcome.task == FIRST_TASK]
        return verdicts.count(REFUSED) / len(verdicts)

    def as_markdown(self, *, seconds=False):
        intervals = [hit for finding in self.findings for hit in finding.outcome.covered]
        summary = f"{len(self.models):,} distinct models. `solve` with auto refused {self.refused_by_auto:.2%}."
        if intervals:
            summary += (
                f" Of {len(intervals):,} confidence intervals, {sum(intervals) / len(intervals):.1%} held the value."
            )
        paths = [_path(path, compiled) for path in PATHS for compiled in (False, True)]
        tables = [
            self._table("analysis", QUESTIONS, lambda task: task.question, seconds),
            self._table("path", paths, lambda task: _path(task.path, task.machine_code), seconds),
        ]
        return "\n\n".join([*tables, summary])

    def _table(self, title, rows, row_of, seconds):
        counts = {row: collections.Counter() for row in rows}
        for finding in self.findings:
            count = counts[row_of(finding.outcome.task)]
            count[finding.outcome.verdict] += 1
            count["seconds"] += finding.seconds
        columns = [*VERDICTS, "seconds"] if seconds else VERDICTS
        lines = [f"| {title} | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
        for row, count in counts.items():
            if count:
                lines.append(f"| {row} | {' | '.join(f'{count[column]:,.0f}' for column in columns)} |")
        return "\n".join(lines)


def _path(path, machine_code):
    if path not in GENERATING:
        return path
    return f"{path}, {'compiled' if machine_code else 'as plain Python'}"


def described(finding):
    outcome = finding.outcome
    path = _path(outcome.task.path, outcome.task.machine_code)
    return f"seed {finding.seed}: {outcome.verdict}: {outcome.task.question} [{path}]: {outcome.reason.splitlines()[0]}"
