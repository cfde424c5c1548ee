"""A temporary folder that is removed even if its process is killed.

Ray ends a worker without running its exit handlers. A copy of a model would then stay on the node, where it
takes up the disk and shows its weights to later users.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The shell waits until its standard input closes, and then removes the folder. It does so in the background,
# so that it is no child of the worker, since Ray kills those too.
_REMOVE_AT_END_OF_INPUT = 'exec 3<&0; (read -r line <&3; rm -rf -- "$1") &'


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a new folder, which is gone after the block, or just after this process if that ends first."""
    read_end, write_end = os.pipe()  # the system closes `write_end` however this process ends
    try:
        with tempfile.TemporaryDirectory(prefix="distgini-model-") as folder:
            subprocess.run(
                ["/bin/sh", "-c", _REMOVE_AT_END_OF_INPUT, "distgini-clean-up", os.path.abspath(folder)],
                stdin=read_end,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env={"PATH": os.defpath},
                start_new_session=True,  # out of reach of a signal to this process's group
            )
            yield Path(folder)
    finally:
        os.close(read_end)
        os.close(write_end)
