"""From raw readings to line integrals and weights."""
