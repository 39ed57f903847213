"""Results as typeset HTML, for Jupyter."""

from typing import Any

from epifork.analysis import Analysis
from epifork.dynamics.results import Diagram, Solutions
from epifork.report.blocks import Paragraph, Section
from epifork.report.outline import outline
from epifork.report.pages import html_fragment
from epifork.report.sections.bifurcations import diagram_blocks
from epifork.report.sections.control import lever_blocks, r0_blocks
from epifork.report.sections.states import solution_blocks


def html(result: Any) -> str:
    if isinstance(result, Analysis):
        return html_fragment(result.model, outline(result, full=False))
    if isinstance(result, Solutions):
        section = Section("Solutions", list(solution_blocks(result, False)))
    elif isinstance(result, Diagram):
        section = Section("Bifurcations", list(diagram_blocks(result, False)))
    else:
        blocks = [*r0_blocks(result, False), *lever_blocks(result, False)]
        return html_fragment(result.model, [Section("Reproduction number", blocks)])
    warnings = [Paragraph([notice.message]) for notice in result.warnings]
    return html_fragment(result.model, [section, Section("Warnings", warnings)] if warnings else [section])
