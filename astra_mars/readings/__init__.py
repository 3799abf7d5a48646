"""What the readings show before any image is made: air, noise, weights, scale and truncation."""
