"""Learning a model from clean images, and tuning it for reconstruction."""
