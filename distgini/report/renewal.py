"""Bringing a stored report's accuracy and slices up to date, for a notebook in which labels were added.

The rest of a report cannot be made again without ranking the pool.
"""

import re
from typing import Any, cast

from distgini.report import answers, cards
from distgini.report.class_wording import table_lines
from distgini.runs.summary import Summary


def _replace_element(page: str, tag: str, element_id: str, new: str) -> str:
    """Replace an element that holds no other of its kind. Users' text is escaped, so it cannot match."""
    return re.sub(rf'<{tag} id="{element_id}".*?</{tag}>', lambda _: new, page, count=1, flags=re.DOTALL)


def can_be_renewed(page: str) -> bool:
    """Return whether a report has the elements to replace. Those of earlier releases do not."""
    return '<article id="accuracy-answer"' in page


def with_new_figures(page: str, summary: Summary) -> str:
    """Return the report with the estimates, the slices and the errors by class of a newer summary."""
    macros = cast(Any, cards.templates().get_template("answers.html").module)
    for answer in answers.answers(summary):
        if answer.topic in ("accuracy", "recent", "rates", "weakness"):
            page = _replace_element(page, "article", f"{answer.topic}-answer", macros.answer(answer))
        if answer.tables:
            page = _replace_element(page, "section", "classes", macros.region_errors(answer.tables))
    if (errors := summary.get("class_errors")) and not summary.get("regions"):
        page = _replace_element(page, "section", "classes", macros.class_errors(table_lines(errors)))
    return _replace_element(page, "section", "slices", macros.slices(summary))
