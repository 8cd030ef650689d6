"""What this machine offers to the tests that need more than Python."""

import socket

from benchmarks.speed import r_peers


def rscript_with_mice():
    """Return the Rscript in RSCRIPT or on the path that has mice, or None."""
    found = r_peers.find("mice")
    return found and found[0]


def host_name_is_loopback():
    return socket.gethostbyname(socket.gethostname()).startswith("127.")
