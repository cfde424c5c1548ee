"""`distgini layers`."""

from distgini import console
from distgini.inputs.pool import Pool
from distgini.model.spec import Card
from distgini.settings import Layers
from distgini.workflows import extraction
from distgini.workflows.given import model_spec


def run(settings: Layers) -> None:
    pools = [Pool(settings.inputs, settings.trust)] if settings.inputs else []
    card = Card(**extraction.describe(model_spec(settings, pools, settings.layer))[0])
    rows = [(one["name"], one["kind"], f"{one['neurons']:,}", "yes" * one["counted"]) for one in card.layers]
    print(console.printable(console.table(("layer", "kind", "neurons", "counts"), rows, text_columns=2)))
    print(
        console.printable(
            f"\n{sum(card.neurons):,} neurons count. Features: {card.features or 'none can be reached'}."
        )
    )
