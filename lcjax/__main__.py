"""`python -m lcjax`."""

import sys

from lcjax.cli import main

sys.exit(main())
