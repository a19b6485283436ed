"""The demo: the whole job on the Indian Pines scene."""
