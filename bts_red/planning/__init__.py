"""One round: its budget, the rule for n, the ledger and the lookahead."""
