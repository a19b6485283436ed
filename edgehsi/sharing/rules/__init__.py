"""One rule for each kind of operator: from its inputs' addresses to its output's."""
