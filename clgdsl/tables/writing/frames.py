"""Output columns as a pandas frame."""

import numpy as np
import pandas as pd

from clgdsl.tables.writing.writer import Columns, typed


def to_frame(columns: Columns, series_column: str | None = None) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: column if isinstance(column, np.ndarray) else typed(column, name == series_column).to_pandas()
            for name, column in columns.items()
        }
    )
