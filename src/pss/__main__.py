"""`python -m pss`."""

from pss._cli import main

raise SystemExit(main())
