"""Results as typeset HTML, for Jupyter."""

from typing import Any

from epifork.analysis import Analysis
from epifork.dynamics.results import Diagram, Solutions
from epifork.report import sections
from epifork.report.blocks import Paragraph, Section
from epifork.report.outline import outline
from epifork.report.pages import html_fragment


def html(result: Any) -> str:
    if isinstance(result, Analysis):
        return html_fragment(result.model, outline(result, full=False))
    if isinstance(result, Solutions):
        section = Section("Solutions", list(sections.solution_blocks(result, False)))
    elif isinstance(result, Diagram):
        section = Section("Bifurcations", list(sections.diagram_blocks(result, False)))
    else:
        blocks = [*sections.r0_blocks(result, False), *sections.lever_blocks(result, False)]
        return html_fragment(result.model, [Section("Reproduction number", blocks)])
    warnings = [Paragraph([notice.message]) for notice in result.warnings]
    return html_fragment(result.model, [section, Section("Warnings", warnings)] if warnings else [section])
