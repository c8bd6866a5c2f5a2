"""Read a saved result."""

import os

from bayesjoint.families import Family
from bayesjoint.results import formats
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior


def load(path: str | os.PathLike[str], family: Family | None = None) -> Fit | Posterior:
    """Read a file written by ``save``, in any version so far. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path
    family : Family, optional
        The family, if the model used one of your own.

    Returns
    -------
    Fit or Posterior
    """
    fields = formats.read(path, family)
    result_class = Fit if fields.pop("kind") == "fit" else Posterior
    stand_in = fields.pop("stand_in")
    result = result_class(**fields)
    result.stand_in = stand_in
    return result
