"""The pages' scripts in Node: the tests in page/, and the joining of modules into one script."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from distgini.report.scripts import inline_script

pytestmark = pytest.mark.skipif(shutil.which("node") is None, reason="Node is not on the PATH")

NODE_TESTS = sorted(Path(__file__).with_name("page").glob("*.test.js"))


def node(*arguments, script=None):
    ended = subprocess.run(["node", *arguments], input=script, capture_output=True, encoding="utf-8")
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def test_the_modules_that_know_no_dom():
    assert NODE_TESTS
    printed = node("--test", "--test-reporter=tap", *NODE_TESTS)
    assert re.search(r"^# pass [1-9]", printed, re.MULTILINE)


@pytest.mark.parametrize("entry", ["report/page/offline.js", "labelling/page/live.js"])
def test_a_page_gets_one_script_that_needs_no_other_file(entry):
    script = inline_script(entry)
    node("--input-type=module", "--check", script=script)  # an import that was left in is a syntax error
    assert script.count("class Store ") == 1
    assert not re.search("</script|<!--", script, re.IGNORECASE)  # HTML would end the script elsewhere


def test_joined_modules_get_what_they_import():
    """server.js takes the store's words from another package's folder, and turns them into flags."""
    use = """
        const { Server } = modules["labelling/page/server.js"];
        const { CANNOT_TELL, SKIPPED } = modules["report/page/store.js"];
        const server = new Server("http://127.0.0.1/");
        server.call = (route, { labels }) => console.log(labels.map(Object.values).join("|"));
        server.save([0, undefined, CANNOT_TELL, SKIPPED].map((label) => ({ row: { runIndex: 7 }, label })));
    """
    printed = node("--input-type=module", script=inline_script("labelling/page/server.js") + use)
    assert printed.strip() == "7,0,false,false|7,,false,false|7,,true,false|7,,false,true"
