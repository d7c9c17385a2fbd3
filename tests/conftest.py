import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["CLGDSL_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("CLGDSL_DEBUG", None)
