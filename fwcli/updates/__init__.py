"""Ways to move the measure towards an oracle's answer."""
