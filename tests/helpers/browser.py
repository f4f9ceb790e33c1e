"""Real Chromium, through Playwright. To use these fixtures in a folder, import all three in its conftest.py."""

import shutil
from contextlib import ExitStack, contextmanager

import pytest

from tests.helpers.support import require

_UNWANTED_FEATURES = [
    # Each new context would load the address bar's pop-ups, which takes longer than most tests.
    "WebUIOmniboxPopup",
    "WebUIOmniboxAimPopup",
    # This list replaces Playwright's own. The features below are those on its list that use the network or would make
    # tests flaky.
    "AimEnabled",
    "AvoidCorsURLLoaderRestartOnRedirect",
    "AvoidUnnecessaryBeforeUnloadCheckSync",
    "DestroyProfileOnBrowserClose",
    "HttpsFirstBalancedModeAutoEnable",
    "HttpsUpgrades",
    "LensOverlay",
    "MediaRouter",
    "NetworkTimeServiceQuerying",
    "OptimizationHints",
    "PaintHolding",
    "PreconnectToSearch",
]
# Without these, Chromium calls its maker's servers as it starts.
_FLAGS = [
    f"--disable-features={','.join(_UNWANTED_FEATURES)}",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


def _program():
    """Find Chromium. Its headless shell is the same engine without windows, and saves a quarter of the time."""
    return shutil.which("chromium-headless-shell") or shutil.which("chromium")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=_program(), args=_FLAGS) as browser,
    ):
        yield browser


@pytest.fixture(scope="module")
def browser():
    """Chromium for one module. It cannot last the session, since Playwright's event loop blocks `asyncio.run` here."""
    require(_program(), "chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture
def new_page(browser):
    """Opens a page with storage of its own, given Playwright's context options. An uncaught error fails the test."""
    errors = []
    with ExitStack() as contexts:

        def new_page(**options):
            context = contexts.enter_context(
                browser.new_context(**{"locale": "en-US", "timezone_id": "UTC", **options})
            )
            context.on("weberror", lambda event: errors.append(event.error))
            return context.new_page()

        yield new_page
    assert errors == []


@pytest.fixture
def page(new_page):
    return new_page()
