"""What one command stores for another: runs, bundles and engines. Each has a format version."""
