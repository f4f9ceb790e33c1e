from tests.browser import browser, new_page, page  # noqa: F401
from tests.server.viewer.viewing import shared_site, site  # noqa: F401
