from tests.helpers.browser import (
    browser,  # noqa: F401
    new_page,  # noqa: F401
    page,  # noqa: F401
)
from tests.web.viewing import (
    shared_site,  # noqa: F401
    site,  # noqa: F401
)
