import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """Third-party data sets, which the project may not redistribute."""
    folder = Path(os.environ.get("CICS_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("third-party data sets are absent: set CICS_DATA to the folder that holds data/ and scenarios/")
    return folder
