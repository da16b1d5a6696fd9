"""`python -m sdg_dolfinx`."""

import sys

from .cli import main

sys.exit(main())
