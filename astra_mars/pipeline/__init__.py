"""From a scan to an image: a plan, its blocks, and their runs. Also learning and simulation."""
