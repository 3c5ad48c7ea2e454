"""Stand-ins for reading a scan, which go wrong as a damaged file can make HDF5 do."""

import os
import signal
import time


def process_id(scan, parameters):
    return os.getpid()


def hang(scan, parameters):
    time.sleep(600)


def crash(scan, parameters):
    signal.raise_signal(signal.SIGKILL)
