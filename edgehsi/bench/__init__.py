"""Latency, throughput, memory and power of a bundle on this machine."""
