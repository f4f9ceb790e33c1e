"""Where entries are kept. A store only keeps and finds: it trusts nothing and signs nothing."""
