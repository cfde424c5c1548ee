"""A session's cards as the template's macro `card` takes them. With `blind` they hold no prediction."""

from typing import Any

import numpy as np

from distgini.core.types import UNKNOWN
from distgini.labelling.session import Card, LabellingSession
from distgini.report.region_editors import RegionEditor


def _is_exact(session: LabellingSession, card: Card) -> bool:
    """Return whether the row's prediction is the model's own, and not that of the copy of --screen."""
    return session.rows.is_exact is None or bool(session.rows.is_exact[card.run_index])


def entry(session: LabellingSession, card: Card, blind: bool) -> dict[str, Any]:
    rows = session.rows
    shows_prediction = not blind and _is_exact(session, card)
    predicted = int(rows.predictions.key[card.run_index])
    regions = None
    if isinstance(session.editor, RegionEditor):
        key = predicted if shows_prediction else None
        regions = session.editor.card_data(card.preview, key, rows.outputs_of(card.run_index))
    return {
        "row": card.run_index,
        "id": rows.id_of(card.run_index),
        "preview": card.preview,
        "random": card.is_random,
        "metadata": rows.metadata.texts(card.run_index),
        "choices": rows.choices(card.run_index) if shows_prediction and not rows.task.has_regions else [],
        "regions": regions,
        "predicted_value": session.editor.prediction_on_card(predicted) if shows_prediction else "",
    }


def _support_note(session: LabellingSession, card: Card) -> str:
    """Say what probability the classifiers give a card's label, if the model predicts something else."""
    row, label = np.array([card.run_index]), np.array([card.label])
    if not session.answers.outcomes(row).n_mistakes:
        return ""
    by_model, *by_opinions = session.review.support.of(row, label)[0].tolist()
    note = f"The model gives this label at most {max(by_model, 0.001):.1%}."
    if by_opinions:
        n_for = sum(support > 0.5 for support in by_opinions)
        note += f" Second opinions that back it: {n_for} of {len(by_opinions)}."
    return note


def review_entry(session: LabellingSession, card: Card, blind: bool) -> dict[str, Any]:
    """Add what somebody who checks the card's answer should know."""
    notes = []
    if session.answers.is_in_table[card.run_index]:
        notes.append("This label is from a table of yours. Correct it there.")
    if not session.inputs.can_be_shown[card.run_index]:
        notes.append("This row has changed or gone since the run.")
    if not _is_exact(session, card):
        notes.append("The model itself has not seen this row. The next run tells its prediction.")
    support = "" if blind or card.label == UNKNOWN else _support_note(session, card)
    return entry(session, card, blind) | {"note": " ".join(notes), "support": support}
