"""`python loopback_only.py COMMAND…` runs a command in a network of its own, which has only loopback.

Where the system allows no such network, it says so and ends with status 0, without running the command.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

UNSHARE = ("unshare", "--map-root-user", "--net")
_SET_FLAGS, _UP = 0x8914, 1  # SIOCSIFFLAGS and IFF_UP


def is_allowed():
    if not shutil.which("unshare"):
        return False
    return subprocess.run([*UNSHARE, "true"], capture_output=True).returncode == 0


def bring_up_loopback():
    """Do what `ip link set lo up` does, since that program may not be installed."""
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))


if __name__ == "__main__":
    command = sys.argv[1:]
    if command[0] == "--inside":
        bring_up_loopback()
        os.execvp(command[1], command[1:])
    elif is_allowed():
        os.execvp("unshare", [*UNSHARE, sys.executable, __file__, "--inside", *command])
    else:
        print("Skipped, since this system allows no network namespaces.")
