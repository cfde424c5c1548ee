"""The sentences on slices that the terminal and the report share.

A *slice* is the rows that share a predicted class or a value of the metadata, or two of those.
"""

from distgini.core.console import pluralize
from distgini.runs.slice_summary import Slice
from distgini.runs.summary import Summary


def slice_name(entry: Slice) -> str:
    return " and ".join(f"{part['column']} = {part['value']}" for part in entry.get("parts", [entry]))


def slice_figures(entry: Slice) -> str:
    """Give a slice's error rate, with what it rests on."""
    rate = f"{entry['error_rate']:.1%} of its {pluralize(entry['rows'], 'row')} are wrong"
    if entry["basis"] == "counted":
        return rate
    if interval := entry["error_rate_interval"]:
        return f"About {rate} (95% interval {interval[0]:.1%} to {interval[1]:.1%})"
    return f"Probably {rate}, going by the confidence and the labels so far"


def weak_slices(summary: Summary) -> list[str]:
    weak = [entry for entry in summary.get("slices", ()) if entry["weak"]]
    return [f"The model is weak on {slice_name(entry)}. {slice_figures(entry)}." for entry in weak[:3]]
