"""Which files count as part of a model, because its code reads them."""

import sys
from pathlib import Path

from support import Command

PROGRAM = """
from distgini.models import loaded_files

with loaded_files.recording() as files:
    import matplotlib.font_manager
    open("settings.json").close()
print([file.location.name for file in files])
"""


def test_the_users_settings_count_but_not_the_font_list_that_matplotlib_reads_on_import():
    import matplotlib.font_manager  # noqa: F401  (which writes that list, if it is not there yet)

    Path("settings.json").write_text("{}")
    with Command(sys.executable, "-c", PROGRAM) as running:
        assert running.finish().splitlines()[-1] == "['settings.json']"
