"""`python -m edge` is `edge-agent`."""

from edge.commands.cli import main

raise SystemExit(main())
