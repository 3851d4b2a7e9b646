"""Writes a comparison's files, and prints it."""

import json
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ddcbf_agent.support import command
from ddcbf_agent.support.errors import note, require
from ddcbf_agent.support.files import write_whole
from ddcbf_agent.support.outputs import FileKind, claimed
from ddcbf_datasets.pictures import PICTURE_FILE, require_picture_name, save_picture
from ddcbf_simulator.evaluation.scores import Scores
from ddcbf_simulator.reports import sentences, table
from ddcbf_simulator.reports.report import Report

_REPORT_FILE = FileKind.by_start("a ddcbf report", rb"<!doctype html>.*<title>Beamforming on ")
_RATES_FILE = FileKind.by_start("a table of users' rates", rb"method,drop,user,")


@dataclass(frozen=True)
class Outputs:
    """`ddcbf-sim evaluate --help` describes each."""

    as_json: bool = False
    report: Path | None = None
    rates: Path | None = None
    plot: Path | None = None

    @contextmanager
    def claimed(self, force: bool, inputs: Sequence[Path | None]) -> Iterator[None]:
        """Holds the files, once it is clear that nothing would be lost."""
        require_picture_name(self.plot)
        named = [path.resolve() for path in (self.report, self.rates, self.plot) if path]
        require(len(set(named)) == len(named), "two outputs have one name; give each its own")
        with ExitStack() as stack:
            for path, kind in [
                (self.report, _REPORT_FILE),
                (self.rates, _RATES_FILE),
                (self.plot, PICTURE_FILE),
            ]:
                stack.enter_context(claimed(path, kind, force, inputs))
            yield

    def show(self, report: Report) -> None:
        self._write(report)  # first, since whoever reads the table may close the pipe
        values, fair = report.sweep.values if report.sweep else [], report.fair_scores or {}
        if self.as_json and values:
            rows = {f"{it:.10g}": table.summaries_of(report.swept[it]) for it in values}
            print(json.dumps(rows, indent=2))
        elif self.as_json:
            more = {f"{name}-fair": each for name, each in fair.items()}
            rows = table.summaries_of(report.scores, report.alternatives) | table.summaries_of(more)
            print(json.dumps(rows, indent=2))
        elif report.sweep and values:
            for value in values:
                load_mbps = value if report.sweep.name == "load-mbps" else report.load_mbps
                print(
                    f"{report.sweep.name} = {value:g}",
                    _text(report, report.swept[value], load_mbps),
                    "",
                    sep="\n",
                )
            print(command.table(table.sweep_rows(report.sweep.name, report.swept)))
        else:
            print(_text(report, report.scores, report.load_mbps))
        if values and not (self.plot or self.report or self.as_json):
            note("--plot FILE.png draws this sweep")

    def _write(self, report: Report) -> None:
        if self.rates:
            write_whole(self.rates, table.users_csv(report))
        if self.plot:
            from ddcbf_simulator.reports import figures  # loads matplotlib

            picture = figures.swept(report.sweep.label, report.swept) if report.sweep else None
            save_picture((picture or figures.rate_distributions(report.scores))[0], self.plot)
        if self.report:
            from ddcbf_simulator.reports.page import write_report

            # A page is passed on, so it names files without their folders.
            words = [re.sub(r"^(--[\w-]+=)?.*[/\\](?=.)", r"\1", word) for word in sys.argv[1:]]
            write_report(self.report, report, shlex.join(["ddcbf-sim", *words]))


def _text(report: Report, scores: Scores, load_mbps: float | None) -> str:
    lines = [
        command.table(table.comparison_rows(scores, report.alternatives)),
        *sentences.notes(scores),
    ]
    if len(report.agents or ()) > 1:
        lines.append(command.table(table.difference_rows(scores, report.part)))
    lines.append(sentences.fair_headline(report.fair_scores) if report.fair_scores else "")
    lines.append(sentences.headline(scores, report.alternatives, load_mbps))
    return "\n".join(filter(None, lines))
