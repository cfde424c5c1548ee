"""`python supervisor.py FOLDER COMMAND…` becomes the command. Its children and the folder end with it.

The command is the raylet, the process that manages a Ray node. It ends when distgini is killed, but its
agents and starting workers would go on for minutes, trying to reach it.
"""

import os
import shutil
import signal
import sys
import time

if __name__ == "__main__":
    folder, *command = sys.argv[1:]
    leader = os.getpid()
    os.setpgid(0, 0)  # a group of its own, which all that the command starts will inherit
    if os.fork():
        os.execv(command[0], command)
    # This is the child. It gets another parent as soon as the command has ended.
    while os.getppid() == leader:
        time.sleep(0.1)
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(leader, signal.SIGKILL)
