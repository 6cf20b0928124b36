"""What the build starts from: it prepares the interpreter, and then loads app.py."""

import random
import warnings  # noqa: F401 (the standard library imports it late, when only what is loaded now exists)

# The runtime reseeds `random` in every instance, which counts as reading random numbers and would keep
# `cache: auto` from remembering anything. These draw from the host only when they are used.
for name in random.__all__:
    if hasattr(random.SystemRandom, name):
        setattr(random, name, getattr(random.SystemRandom(), name))

from app import WitWorld  # noqa: E402, F401
