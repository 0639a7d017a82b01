"""Settings shared by the tests and by the examples in docstrings."""

import numpy as np
import pytest

import mpsfilter as mf


@pytest.fixture(autouse=True)
def _names_in_docstrings(doctest_namespace):
    doctest_namespace.update(mf=mf, np=np)
