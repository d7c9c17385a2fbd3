"""The likeliest path of the states, the Gaussian about it, and weighted draws from that Gaussian."""
