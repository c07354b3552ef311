"""`edge-agent` and its subcommands, which only parse and print."""
