"""DESSA-Net, in the two readings of its paper."""
