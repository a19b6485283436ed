"""The engines that run a step graph, behind one interface."""
