"""Reading hyperspectral cubes, a file for each format. `opening.py` tells them apart."""
