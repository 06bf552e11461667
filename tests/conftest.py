import shutil

import pytest
from hypothesis import HealthCheck, settings

from tests.phantom import write_patient

# No deadline: the first example pays for compiling the kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

# Most tests in these run whole commands or long solves.
_SLOW_PATHS = "workflows/*.py", "live/*.py", "solver/test_accelerated.py", "solver/test_nearest.py"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(map(item.path.match, _SLOW_PATHS)) or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def patient(tmp_path):
    return write_patient(tmp_path / "pâtient 1")


@pytest.fixture(autouse=True, scope="session")
def _keep_out_of_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DVSF_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def opencv():
    pytest.importorskip("cv2", reason="OpenCV cannot load; it needs libGL", exc_type=ImportError)


@pytest.fixture
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)
