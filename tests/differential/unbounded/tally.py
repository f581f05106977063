"""Count the verdicts on unbounded models, and print them as Markdown."""

import collections

from ..verdicts import CRASH, REFUSED, VERDICTS, WRONG
from .campaign import FAMILIES
from .drawn import UNSTABLE


class Tally:
    def __init__(self):
        self.seeds = []

    def add(self, found):
        self.seeds.append(found)

    @property
    def failures(self):
        return [text for found in self.seeds for text in described(found, (WRONG, CRASH))]

    def as_markdown(self, *, seconds=False):
        columns = [*VERDICTS, "seconds"] if seconds else VERDICTS
        families = [
            _line("family", "models", *columns, "stable", "of those, refused"),
            "|---" * (len(columns) + 4) + "|",
        ]
        for family in FAMILIES:
            seeds = [found for found in self.seeds if found.family == family]
            if seeds:
                counts = _counts([finding for found in seeds for finding in found.findings], columns)
                families.append(_line(family, f"{len(seeds):,}", *counts, *_refusals(seeds)))

        by_question = collections.defaultdict(list)
        for found in self.seeds:
            for finding in found.findings:
                by_question[finding.question].append(finding)
        questions = [_line("question", *columns), "|---" * (len(columns) + 1) + "|"]
        questions += [_line(question, *_counts(by_question[question], columns)) for question in sorted(by_question)]

        stable, refused = _refusals(self.seeds)
        summary = (
            f"{len(self.seeds):,} models, of which {len({found.source for found in self.seeds}):,} are distinct. "
            f"Wrong or crashed: {len(self.failures):,}. Of {stable} stable models, {refused} had a question refused."
        )
        return "\n\n".join(["\n".join(families), "\n".join(questions), summary])


def _line(*cells):
    return f"| {' | '.join(cells)} |"


def _counts(findings, columns):
    count = collections.Counter(finding.verdict for finding in findings)
    count["seconds"] = sum(finding.seconds for finding in findings)
    return [f"{count[column]:,.0f}" for column in columns]


def _refusals(seeds):
    """How many models have a long run, and the share of those for which any finite answer was refused."""
    stable = [found for found in seeds if found.fate != UNSTABLE]
    refused = sum(any(finding.verdict == REFUSED for finding in found.findings) for found in stable)
    return f"{len(stable):,}", f"{refused / max(len(stable), 1):.1%}"


def described(found, verdicts):
    """Each finding with one of these verdicts. A failure comes with a program that repeats it."""
    for finding in found.findings:
        if finding.verdict in verdicts:
            text = f"seed {found.seed}: {finding.verdict}: {finding.question} [{found.family}]: {finding.reason}"
            if finding.verdict != REFUSED:
                text += f"\n{found.source}result = {finding.call}\n"
            yield text
