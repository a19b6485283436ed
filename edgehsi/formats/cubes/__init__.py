"""Reading hyperspectral cubes. `opening.py` tells the formats apart."""
