"""Load a data set by its name.

Each data set has a module, with its `DESCRIPTION`, its `CREDIT`, its `FILES`, and a function `tables` that reads them.
"""

from ctnpl_sm.datasets import burgers, buses, cinemas, clubs, dollar_towns, farmers_markets, walmart
from ctnpl_sm.datasets.dataset import Dataset
from ctnpl_sm.exceptions import check_option

MODULES = {
    "buses": buses,
    "clubs": clubs,
    "burgers": burgers,
    "cinemas": cinemas,
    "farmers_markets": farmers_markets,
    "dollar_towns": dollar_towns,
    "walmart": walmart,
}


def load(name: str) -> Dataset:
    """Load a public data set.

    The files belong to other people, and are not shipped with the package. The first call downloads them from their
    own repositories, each at a fixed commit, and keeps them in your cache folder. Every call checks each file against
    its SHA-256 checksum, and builds new tables from it.

    If the environment variable ``CTNPL_DATA`` names a folder, the files are read from there and nothing is downloaded.
    That folder is laid out as the cache is, so a copy of the cache serves a machine that has no internet.

    Parameters
    ----------
    name : str
        One of these:

        - "buses": the mileage of 162 buses' engines, by month.
        - "clubs": three chains of warehouse clubs in 1,610 US counties, by year.
        - "burgers": the outlets of McDonald's and Burger King in 422 UK districts, by year.
        - "cinemas": the number of cinemas in 573 small US cities, by year.
        - "farmers_markets": the dates on which 8,574 US farmers' markets began and ceased to take food stamps.
        - "dollar_towns": Dollar General, Walmart and other food stores in 2,042 small US towns, by year.
        - "walmart": the county and the opening date of 2,992 Walmart stores.

    Returns
    -------
    Dataset
        It has the table as `data`, a `description` of its columns, and the `source` to cite.

    Raises
    ------
    ValueError
        If there is no data set of that name.
    OSError
        If a file cannot be downloaded, is missing from ``CTNPL_DATA``, or has the wrong checksum. The message gives
        the file's address and the place to put it.

    Examples
    --------
    >>> load("clubs").data.shape  # doctest: +SKIP
    (19320, 9)
    """
    check_option("name", name, MODULES)
    module = MODULES[name]
    addresses = "\n".join(file.url for file in module.FILES)
    source = f"{module.CREDIT}\n\nThe files:\n{addresses}"
    return Dataset(**module.tables(), description=module.DESCRIPTION, source=source)
