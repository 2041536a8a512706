import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_folder():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("GSBOG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set GSBOG_DATA to its folder")
    return Path(folder)
