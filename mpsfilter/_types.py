"""Names for what users may pass, as editors and the reference show them."""

import os
from collections.abc import Callable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from typing import TYPE_CHECKING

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
Theta = TypeAliasType("Theta", Reals | Mapping[str, float])
"""The parameters: a number, a vector, or a dictionary if the model knows their names."""
Names = TypeAliasType("Names", str | Sequence[str])
"""The name of a parameter, or those of several."""
Operator = TypeAliasType("Operator", "Numbers | Qobj | sparray")
"""A square matrix."""
Operators = TypeAliasType("Operators", "Operator | Sequence[Operators]")
"""A list of operators, or an array with the operators in its last two axes."""
State = TypeAliasType("State", Operator)
"""A ket, flat or as a column, or a density matrix."""
StateLike = TypeAliasType("StateLike", "State | Callable[..., State] | str")
"""A state, or a function that takes θ to one. The system's may also be ``"stationary"``."""
Adjustable = TypeAliasType("Adjustable", Reals | str | Sequence[float | str] | Callable[..., Reals])
"""A number or a parameter's name, for all detectors or for each. Or a function of θ."""
Basis = TypeAliasType("Basis", Operators)
"""A unitary whose columns are the vectors, or a list of column kets."""
OperatorFunction = TypeAliasType("OperatorFunction", Callable[..., Operators])
"""A function that takes θ, or some parameters by their names, to operators."""
Terms = TypeAliasType("Terms", Operators | OperatorFunction | Sequence[Operator | OperatorFunction])
"""Operators that may depend on θ: constants, a function, or a list of both."""
Turns = TypeAliasType("Turns", Sequence[object])
"""Models and gates, each by itself or as a pair with its number of steps."""
Bounds = TypeAliasType("Bounds", Sequence[float] | Array)
"""An interval ``(low, high)``."""
DomainLike = TypeAliasType("DomainLike", Bounds | Sequence[Bounds] | Mapping[str, Bounds])
"""An interval, or one for each parameter, in order or by name."""
BoxLike = TypeAliasType("BoxLike", Bounds | Sequence[Bounds | float] | Mapping[str, Bounds | float])
"""The same, where a number in place of an interval holds that parameter."""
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


#: Bounds that have been checked: an interval, or one for each parameter. Equal ends hold it.
Intervals = tuple[float, float] | tuple[tuple[float, float], ...]
