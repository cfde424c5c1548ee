"""`python supervisor.py FOLDER COMMAND…` becomes the command. Its children and the folder end with it.

A killed driver takes its raylet along, but the raylet's agents and starting workers would go on for
minutes, trying to reach it.
"""

import os
import shutil
import signal
import sys
import time

if __name__ == "__main__":
    folder, *command = sys.argv[1:]
    leader = os.getpid()
    os.setpgid(0, 0)
    if os.fork():
        os.execv(command[0], command)
    while os.getppid() == leader:
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(leader, signal.SIGKILL)
