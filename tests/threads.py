"""A fixture for files whose many small jobs say nothing about threads. Importing it applies it."""

import pytest


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """While other tests fill the cores, a second thread only contends for the interpreter."""
    monkeypatch.setenv("MPSFILTER_THREADS", "1")
