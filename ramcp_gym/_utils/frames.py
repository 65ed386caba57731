"""Results as tidy tables: columns of equal length, with a row for each observation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = dict[str, NDArray[Any]]


class HasFrame(ABC):
    """A base for results that can be turned into a data frame."""

    @abstractmethod
    def to_columns(self) -> Columns:
        """Return the columns of `to_frame` by name, as NumPy arrays. This needs no pandas."""

    def to_frame(self) -> DataFrame:
        """Return the result as a pandas data frame, with the columns that `to_columns` describes.

        Raises:
            ImportError: If pandas is not installed.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas; install that, or use to_columns") from None
        return pandas.DataFrame(self.to_columns())
