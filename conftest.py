"""Settings shared by the tests and by the examples in docstrings."""

import gc
import io
import os
import signal

# Spare BLAS threads spin, and slow the other test processes. This has to precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

import mpsfilter as mf

# These write files, so their test runs them in a folder of their own.
collect_ignore_glob = ["tests/releases/program_*.py"]

# A shell makes its background jobs deaf to Ctrl-C, and the tests that send one would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the millions of lasting objects that the tests import."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(mf=mf, np=np)


@pytest.fixture
def rendered():
    """Draw every figure that a test has made, and close it."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).savefig(io.BytesIO(), format="raw", dpi=20)
    finally:
        plt.close("all")
