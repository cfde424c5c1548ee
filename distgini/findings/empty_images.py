"""Telling that a detector's figures leave out the images in which it found nothing, and so flatter it."""

from distgini.runs.summary import Summary

ARE_NOT_KNOWN = (
    "The images in which the model found nothing are not known, so the objects that it missed there are not "
    "counted, and the true recall may be lower. Pass the images as --inputs."
)


def are_left_out(summary: Summary) -> bool:
    """Return whether a run knew its images only from a file of results, which lists none without a box."""
    of_saved_boxes = [entry for entry in summary["reading"] if "rows_from" in entry]
    return any(
        entry["rows_from"] == entry["files"] and not entry["rows_without_boxes"] for entry in of_saved_boxes
    )
