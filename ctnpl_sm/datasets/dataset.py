"""What `load` returns."""

from types import SimpleNamespace

import pandas as pd


class Dataset(SimpleNamespace):
    """A public data set, as `load` returns it.

    A data set that has further tables holds each as one more attribute, such as `counties`. The description names them.

    Attributes
    ----------
    data : DataFrame
        The main table.
    description : str
        What a row is, what each column means, and what was left out of the original files.
    source : str
        Who made the data, under what licence they are published, and the address of each file.
    """

    data: pd.DataFrame
    description: str
    source: str

    def __repr__(self) -> str:
        title = self.description.splitlines()[0]
        tables = [f"{name} ({len(table):,} rows)" for name, table in vars(self).items() if not isinstance(table, str)]
        return f"{title}\nAttributes: {', '.join(tables)}, description, source"
