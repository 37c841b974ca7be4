"""Problems that bring a measure close to a sample: by a divergence, a kernel or transport."""
