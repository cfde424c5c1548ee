"""`distgini demo`, which is the first thing that a new user runs."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from released import open_page
from support import ranking, summary


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_the_demo_trains_a_model_finds_its_mistakes_and_leaves_a_run_to_label(cli, keras):
    printed = cli("demo")
    results = summary("demo/run")
    assert list(results["methods"]) == ["deepgini", "consensus", "dsa", "nac-0.75-cam", "random"]
    assert (results["rows"], results["rows_queued"]) == (3000, 300)

    # Plain Keras says which rows the saved model gets wrong.
    pool = np.load(results["settings"]["inputs"][0])
    model = keras.saving.load_model("demo/model/model.keras")
    is_mistake = model(pool["x"] / 255).numpy().argmax(axis=1) != pool["y"]
    assert summary("demo/model")["accuracy"] == pytest.approx(1 - is_mistake.mean(), abs=0.001)
    assert is_mistake.mean() < 0.1

    # The closing lines state true counts. Rounding may tip a prediction or two.
    closing = re.search(r"holds (\d+) of the model's (\d+) mistakes; .* random order holds (\d+)", printed)
    by_deepgini, n_mistakes, by_chance = map(int, closing.groups())
    assert n_mistakes == pytest.approx(is_mistake.sum(), abs=2)
    for method, stated in (("deepgini", by_deepgini), ("random", by_chance)):
        assert stated == pytest.approx(is_mistake[ranking("demo/run", method).row[:300]].sum(), abs=2)
    assert by_deepgini > 0.4 * n_mistakes > 2 * by_chance

    # The report and the command that it names both work.
    assert "<img" in Path(re.search(r"Open (.+) to see them", printed)[1]).read_text()
    *command, run = shlex.split(printed.splitlines()[-1])
    assert command == ["distgini", "label", "--run"]
    with open_page(run) as page:
        assert page.call("next", count=3)["cards"].count("<img") == 3
