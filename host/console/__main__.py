import sys

from host.console.command import main

sys.exit(main(prog="python -m host.console"))
