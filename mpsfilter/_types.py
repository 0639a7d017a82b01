"""Names for what users may pass, as editors and the reference show them."""

import os
from collections.abc import Callable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    from distributed import Client
    from qutip import Qobj
    from scipy.sparse import sparray

Array = np.ndarray
Numbers = TypeAliasType("Numbers", ArrayLike)
"""Numbers, in nested lists or an array of NumPy, JAX, dynamiqs, quimb or pandas."""
Reals = TypeAliasType("Reals", float | Sequence[float] | Array)
"""One real number, or several: a sweep of θ or of n, or the components of a vector θ."""
Operator = TypeAliasType("Operator", "Numbers | Qobj | sparray")
"""A square matrix."""
Operators = TypeAliasType("Operators", "Operator | Sequence[Operators]")
"""A list of operators, or an array with the operators in its last two axes."""
State = TypeAliasType("State", Operator)
"""A ket, flat or as a column, or a density matrix."""
StateLike = TypeAliasType("StateLike", "State | Callable[[Any], State] | str")
"""A state, or a function that takes θ to one. The system's may also be ``"stationary"``."""
Adjustable = TypeAliasType("Adjustable", Reals | Callable[[Any], Reals])
"""One number for all detectors or one for each, or a function that takes θ to those."""
Basis = TypeAliasType("Basis", Operators)
"""A unitary whose columns are the vectors, or a list of column kets."""
OperatorFunction = TypeAliasType("OperatorFunction", Callable[[Any], Operators])
"""A function that takes θ, a float or a vector of them, to operators."""
Terms = TypeAliasType("Terms", Operators | OperatorFunction | Sequence[Operator | OperatorFunction])
"""Operators that may depend on θ: constants, a function, or a list of both."""
Bounds = TypeAliasType("Bounds", Sequence[float] | Array)
"""An interval ``(low, high)``."""
Box = TypeAliasType("Box", Bounds | Sequence[Bounds] | Mapping[str, Bounds])
"""An interval, one for each parameter, or a dictionary of them that names the parameters."""
Seed = TypeAliasType("Seed", int | np.random.Generator | np.random.SeedSequence | None)
"""A whole number, a NumPy generator to draw one from, or None for a fresh one."""
Experimental = TypeAliasType("Experimental", object)
"""A `Model`, or an `MPSExperiment`."""
Data = TypeAliasType("Data", Sized)
"""`Records`, `Clicks`, `Currents` or `MPSRecords`."""
Prior = TypeAliasType("Prior", object)
"""A function from θ to a density, a SciPy distribution, or a list or dictionary with one for each
parameter. None is flat."""
Rows = TypeAliasType("Rows", int | slice | Sequence[int] | Array)
"""Trajectories, by a number, a slice, a list of numbers or a mask."""
Workers = TypeAliasType("Workers", "Executor | Client")
"""A `concurrent.futures.Executor`, or a Dask ``Client``."""
FilePath = TypeAliasType("FilePath", str | os.PathLike[str])
#: θ once it is checked.
Parameter = float | Array


#: Bounds that have been checked: an interval, or one for each parameter.
Intervals = tuple[float, float] | tuple[tuple[float, float], ...]
