"""The three kinds of data, their checks and their sufficient statistics."""

from epimix.data.final_size import Data, FinalSizeData
from epimix.data.timed import CompleteData, OnsetData, TimedData

KINDS: dict[str, type[Data]] = {kind.kind: kind for kind in (CompleteData, OnsetData, FinalSizeData)}  # richest first

__all__ = ["KINDS", "CompleteData", "Data", "FinalSizeData", "OnsetData", "TimedData"]
