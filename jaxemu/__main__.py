"""`python -m jaxemu` is the `jaxemu` command."""

import sys

from ._cli import main

sys.exit(main())
