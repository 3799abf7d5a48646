"""The centre of rotation and the rest of the geometry, fitted to the readings."""
