"""A cached attribute that holds no lock."""

from collections.abc import Callable
from typing import Generic, TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")


class cached_unlocked(Generic[Owner, Value]):
    """For work that waits on others.

    Before Python 3.12, all instances share the lock of a ``functools.cached_property``. Two fits
    in one worker of a cluster would then wait for each other for ever.
    """

    def __init__(self, compute: Callable[[Owner], Value]) -> None:
        self._compute = compute

    def __get__(self, owner: Owner, _: object = None) -> Value:
        if owner is None:  # looked up on the class, as ABCMeta does
            return self  # type: ignore[return-value]
        value = vars(owner)[self._compute.__name__] = self._compute(owner)
        return value
