"""`python -m jaxemu` is the `jaxemu` command."""

import sys

from jaxemu._cli import main

sys.exit(main())
