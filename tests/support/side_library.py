"""Stands in for a native library: it chatters on standard output, and aborts when asked to."""

import os

import numpy as np


def open_library():
    os.write(1, b"a banner\n")

    def answer(values):
        print("working", flush=True)
        if np.isnan(values).any():
            os.write(2, b"not a number\n")
            os._exit(70)
        return np.append(values * float(os.environ["FACTOR"]), os.getpid())

    return answer
