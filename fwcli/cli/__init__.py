"""The command line: subcommands, and the wiring to Hydra."""
