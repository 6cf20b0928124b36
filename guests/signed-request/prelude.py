"""What the build starts from. This guest reads the clock, so it has no use for the template's lazy `random`."""

import warnings  # noqa: F401 (hmac imports it late, when only what is loaded now exists)

from app import WitWorld  # noqa: F401
