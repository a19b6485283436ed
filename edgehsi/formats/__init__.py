"""What is read and written: cubes, label maps, class maps, settings and the bundle."""
