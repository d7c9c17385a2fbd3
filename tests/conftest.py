import os
import tempfile

import jax
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """All the processes of one run share a compilation cache, which is not the user's."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["CLGDSL_CACHE"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["CLGDSL_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for name in ("CLGDSL_DEBUG", "CLGDSL_KERNELS", "PYTHONDONTWRITEBYTECODE"):
        os.environ.pop(name, None)
