"""Choosing the box format of predictions. The usual one is kept unless the data speak clearly for another."""

from typing import NamedTuple

from distgini.algorithms.box_formats import LAYOUTS, XYWH, XYXY, BoxFormat
from distgini.core import console
from distgini.data.boxes.evidence import Evidence, is_far_more

_FEWEST_BOXES = 10  # for a share of them to mean anything
_FEW_ON_OBJECTS = 0.1
_FEW_INSIDE = 0.7
_CLEARLY_MORE_INSIDE = 0.1


class FormatChoice(NamedTuple):
    box_format: BoxFormat
    reason: str  # what it was checked against, for people


def _alternatives(box_format: BoxFormat) -> list[BoxFormat]:
    """Return a format, and then the other layouts in the same unit."""
    others = [layout for layout in LAYOUTS if layout != box_format.layout]
    return [BoxFormat(layout, box_format.is_relative) for layout in (box_format.layout, *others)]


def better_by_truth(evidence: Evidence, usual: BoxFormat) -> BoxFormat | None:
    """Return the format under which far more boxes lie on true objects, if there is one."""
    counts = {one: evidence.votes(one).total() for one in _alternatives(usual)}
    best = max(counts, key=lambda one: counts[one])
    return best if is_far_more(counts[best], counts[usual]) else None


def _better_by_bounds(evidence: Evidence, usual: BoxFormat) -> BoxFormat | None:
    shares = {one: evidence.share_inside(one) for one in _alternatives(usual)}
    corners = BoxFormat(XYXY, usual.is_relative)
    if usual != corners and shares[corners] >= shares[usual] and evidence.look_like_corners():
        return corners
    best = max(shares, key=lambda one: shares[one])
    n_more = (shares[best] - shares[usual]) * len(evidence.rows)
    is_clear = shares[best] >= max(0.95, shares[usual] + _CLEARLY_MORE_INSIDE) and n_more > 2.5
    # Without the images' sizes, any numbers at all fit as a corner and a size.
    fits_anyway = best.layout == XYWH and not (evidence.has_sizes or usual.is_relative)
    return best if is_clear and not (fits_anyway and shares[usual] > 0.5) else None


def better_format(evidence: Evidence, usual: BoxFormat) -> BoxFormat | None:
    """Return a format that clearly fits better than the usual one: by the truth if that tells anything."""
    if better := better_by_truth(evidence, usual):
        return better
    better = _better_by_bounds(evidence, usual)
    if better is None:
        return None
    # A box near the top left corner lies on its object in either format, and so confirms neither.
    n_to_exceed = max(_FEW_ON_OBJECTS * evidence.n_beside_truth, evidence.votes(better).total())
    return None if evidence.votes(usual).total() > n_to_exceed else better


def describe_fit(evidence: Evidence, box_format: BoxFormat) -> str:
    if evidence.n_beside_truth:
        n_on_objects = evidence.votes(box_format).total()
        return f"{n_on_objects:,} of {evidence.n_beside_truth:,} sampled boxes lie on a true object"
    if not len(evidence.rows):
        return "there is no box to check that on"
    if evidence.has_sizes or box_format.is_relative:
        return f"{evidence.share_inside(box_format):.0%} of the sampled boxes lie within their image"
    return "without a truth or the images, this could hardly be checked"


def warn_about_fit(evidence: Evidence, box_format: BoxFormat, subject: str) -> None:
    """Warn if the boxes fit badly although no other format is better."""
    n_boxes = evidence.n_beside_truth
    if n_boxes >= _FEWEST_BOXES:
        fits_badly = evidence.votes(box_format).total() < _FEW_ON_OBJECTS * n_boxes
    else:
        fits_badly = len(evidence.rows) >= _FEWEST_BOXES and evidence.share_inside(box_format) < _FEW_INSIDE
    if fits_badly:
        console.warn(
            f"{subject}: read as {box_format.name}, few boxes fit ({describe_fit(evidence, box_format)}). "
            "Check that they are of these images, and in their pixels, not in those of a resized copy."
        )


def choose(evidence: Evidence, usual: BoxFormat, given: str | None, subject: str) -> FormatChoice:
    """Choose for the file `subject`. `given` is --box-format. `usual` goes by its kind or the last run."""
    start = BoxFormat.named(given) if given else usual
    if len(evidence.rows) and given != "yolo":
        start = BoxFormat(start.layout, evidence.are_relative)
    better = better_format(evidence, start)
    chosen = start if given else better or start
    if given and better:
        console.warn(
            f"{subject}: is read as --box-format {given} says, but {better.name} fits far better "
            f"({describe_fit(evidence, better)}). Check that option."
        )
    elif better:
        console.warn(
            f"{subject}: its boxes are read as {better}, since {start.name} does not fit the data. "
            "If that is wrong, pass --box-format."
        )
    else:
        warn_about_fit(evidence, chosen, subject)
    return FormatChoice(chosen, ("by --box-format; " if given else "") + describe_fit(evidence, chosen))
