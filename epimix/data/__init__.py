"""The three kinds of data, their checks and their sufficient statistics."""

from epimix.data.final_size import Data, FinalSizeData
from epimix.data.timed import CompleteData, OnsetData, TimedData

__all__ = ["CompleteData", "Data", "FinalSizeData", "OnsetData", "TimedData"]
