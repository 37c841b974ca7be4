"""Where to place responders, given where incidents happen."""
