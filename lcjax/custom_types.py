"""The types of values that pass between Python, NumPy and JAX."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from lcjax.results import RESULTS

# mypy has no type for both NumPy's and JAX's arrays, and takes a member of RESULTS for its message.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
    Result: TypeAlias = Any
else:
    AnyArray, Result = Array | np.ndarray, RESULTS
Real = float | Float[AnyArray, ""]
Integer = int | np.integer | Int[AnyArray, ""]
Flag = bool | np.bool_ | Bool[AnyArray, ""]
Reals = Real | Sequence[float] | AnyArray
#: A JAX random key, or a seed.
Key = PRNGKeyArray | int
#: The unknowns of a posterior, in the order of its names; or as users give them.
Position = Float[AnyArray, " unknowns"]
PositionLike = Position | Sequence[float] | Mapping[str, Real]
#: Where a problem's unknowns lie in time: a `Mesh`, a `Shot`, or for an equilibrium a blank.
AnyMesh = PyTree
