"""Random histories of a pool, its labels and its model, beside a plain record of what is true.

DISTGINI_STATEFUL_EXAMPLES=200 runs more of them than the usual few.
"""

import os
import re
import shutil
import tempfile
import time
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from support import PageClient, labels_in_use, latest, ranking, run_in_process, save_onnx

ARRAYS = ["a/day.npy", "b/day.npy", "other.npy"]  # two of them are namesakes
TABLE = "table.csv"  # which has ids, and a fourth column
CLASSES = st.integers(0, 2)


def values_of(content):
    return np.random.default_rng(content).normal(size=4).astype("f4").round(3)


class History(RuleBasedStateMachine):
    """A row is a triple: its file, its position or id there, and its content as the model reads it."""

    def __init__(self):
        super().__init__()
        os.chdir(tempfile.mkdtemp(dir=self.folder))
        self.new_contents = count()
        self.files = {}  # the contents of each, in the order of --inputs
        self.left_out = "d"  # the table's column that is not an input
        self.on_page, self.typed = {}, {}  # the label and the step at which it was given, by row
        self.clock = count()
        self.page = None

    def teardown(self):
        if self.page:
            self.page.__exit__()

    def write(self, name, contents):
        self.files[name] = contents
        Path(name).parent.mkdir(exist_ok=True)
        values = np.array([values_of(content) for content in contents])
        if name == TABLE:
            ids = [f"r{content % 1000}" for content in contents]
            pd.DataFrame(values, columns=list("abcd")).assign(id=ids).to_csv(name, index=False)
        else:
            np.save(name, values[:, :3])

    def rows(self):
        return [
            (name, content % 1000, (content, self.left_out))
            if name == TABLE
            else (name, position, (content, "d"))
            for name, contents in self.files.items()
            for position, content in enumerate(contents)
        ]

    def shown_values(self, row):
        content, left_out = row[2]
        return np.delete(values_of(content), "abcd".index(left_out))

    def expected(self, rows, typed):
        """Return the labels that must be in use, by pool index."""
        labels = {}
        for index, row in enumerate(rows):
            votes = [vote for vote in (self.on_page.get(row), typed.get(row)) if vote and vote[1] is not None]
            if votes:
                labels[index] = max(votes)[1]
        return labels

    def run(self, command, out):
        paths = [word for name in self.files for word in ("--inputs", name)]
        labels = (
            ["--labels", latest() / "queue.csv", "--labels", "nights/labels"]
            if Path("nights").exists()
            else []
        )
        with pytest.raises(SystemExit) as ended:
            run_in_process(command, "--model", "m.onnx", *paths, *labels, *self.options(), "--out", out)
        assert ended.value.code == 0

    def options(self):
        """The table's column that is named as its labels is not an input.

        --truth keeps its values from being read as classes.
        """
        return [
            "--method",
            "adaptive",
            "--method",
            "deepgini",
            "--label-column",
            self.left_out,
            "--truth",
            "truth.npy",
        ]

    @initialize()
    def begin(self):
        save_onnx("m.onnx")
        for name in (TABLE, ARRAYS[1]):
            self.write(name, [next(self.new_contents) for _ in range(5)])
        self.run_a_night()
        self.restart_the_server()

    @rule(name=st.sampled_from(ARRAYS), in_front=st.booleans())
    def add_or_overwrite_a_file(self, name, in_front):
        self.write(name, [next(self.new_contents) for _ in range(5)])
        if in_front:
            self.files = {name: self.files[name]} | self.files

    @rule(name=st.sampled_from(ARRAYS))
    def remove_a_file(self, name):
        if self.files.pop(name, None):
            Path(name).unlink()

    @rule(data=st.data())
    def reorder_rows(self, data):
        name = data.draw(st.sampled_from(list(self.files)))
        self.write(name, data.draw(st.permutations(self.files[name])))

    @rule(data=st.data(), position=st.integers(0, 4))
    def overwrite_a_row_or_restore_it(self, data, position):
        name = data.draw(st.sampled_from(list(self.files)))
        contents = list(self.files[name])
        contents[position] = (contents[position] + 1000) % 2000
        self.write(name, contents)

    @rule(is_negated=st.booleans())
    def change_the_model(self, is_negated):
        step = "Neg" if is_negated else "Identity"
        save_onnx("m.onnx", f"g (float[N,3] x) => (float[N,3] p) {{ z = {step}(x)\n p = Softmax(z) }}")

    @rule(column=st.sampled_from("cd"))
    def change_a_reading_option(self, column):
        self.left_out = column

    @rule(classes=st.lists(CLASSES, min_size=1, max_size=3))
    def label_on_the_page(self, classes):
        answer = self.page.call("next", count=len(classes))
        for index, card, value in zip(
            answer["rows"], answer["cards"].split("<li ")[1:], classes, strict=False
        ):
            row = self.served_rows[index]
            assert list(map(float, re.findall("<dd>(.*?)</dd>", card))) == pytest.approx(
                self.shown_values(row)
            )
            self.handed_out.append(index)
            self.send(index, value)

    @rule(data=st.data(), value=st.none() | CLASSES)
    def correct_or_undo_on_the_page(self, data, value):
        if self.handed_out:
            self.send(data.draw(st.sampled_from(self.handed_out)), value)

    def send(self, index, value):
        self.page.call("labels", labels=[{"row": index, "label": value}])
        self.on_page[self.served_rows[index]] = next(self.clock), value

    @rule(position=st.integers(0, 3), value=st.none() | CLASSES)
    def type_correct_or_erase_in_the_queue(self, position, value):
        queue = pd.read_csv(path := latest() / "queue.csv", dtype=str, keep_default_na=False)
        text = "" if value is None else str(value)
        if position >= len(queue) or queue.label[position] == text:
            return
        row = self.night_rows[int(queue.row[position])]
        queue.loc[position, "label"] = text
        time.sleep(0.02)  # a file's time is only as fine as the kernel's tick
        queue.to_csv(path, index=False)
        if value is None:
            del self.typed_tonight[row]
        else:
            self.typed_tonight[row] = next(self.clock), value
        self.typed = self.typed_before | self.typed_tonight

    @rule()
    def run_a_night(self):
        self.write_truth()
        self.run("nightly", "nights")
        self.night_rows, self.typed_before = self.rows(), dict(self.typed)
        self.typed_tonight = {}
        expected = self.expected(self.night_rows, self.typed)
        assert labels_in_use(latest()) == expected
        self.run_in_a_new_folder()
        for method in ("adaptive", "deepgini"):
            pd.testing.assert_frame_equal(ranking(latest(), method), ranking("new", method))

    @rule()
    def restart_the_server(self):
        self.teardown()
        self.page, self.served_rows, self.handed_out = PageClient("nights"), self.night_rows, []

    def write_truth(self):
        np.save("truth.npy", np.zeros(len(self.rows()), int))

    def run_in_a_new_folder(self):
        self.write_truth()
        shutil.rmtree("new", ignore_errors=True)
        self.run("prioritize", "new")

    @invariant()
    def every_label_is_on_its_content_and_none_is_lost(self):
        self.run_in_a_new_folder()
        assert labels_in_use("new") == self.expected(self.rows(), self.typed)

    @invariant()
    def the_server_agrees_with_the_job(self):
        expected = self.expected(self.night_rows, self.typed_before)
        table = pd.concat([ranking(latest()), *map(pd.read_parquet, latest().glob(".distgini-labelled.*"))])
        predicted = table.set_index("row").predicted
        with PageClient("nights") as page:
            assert page.status["labelled"] == len(expected)
            assert page.status["mistakes"] == sum(predicted[row] != value for row, value in expected.items())
            assert not set(page.call("next", count=100)["rows"]) & expected.keys()


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_random_histories(tmp_path):
    History.folder = tmp_path
    limits = settings(
        max_examples=int(os.environ.get("DISTGINI_STATEFUL_EXAMPLES", 6)),
        stateful_step_count=25,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(0)(History), settings=limits)
