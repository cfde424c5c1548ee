"""`tests/` mirrors the package, so that the tests of a module are where a reader looks for them."""

from support import ROOT

# The tests at the top cover these two as a user meets them: by the command line, and by stored folders.
TESTED_AT_THE_TOP = {"commands", "older_releases"}


def folders_with(root, pattern):
    return {file.parent.relative_to(root) for file in root.rglob(pattern) if file.parent != root}


def test_every_folder_of_tests_is_a_package_and_every_package_has_one():
    packages = folders_with(ROOT / "distgini", "*.py")
    tested = folders_with(ROOT / "tests", "test_*.py")
    assert tested <= packages
    assert {folder.parts[0] for folder in packages} - {
        folder.parts[0] for folder in tested
    } == TESTED_AT_THE_TOP
